"""Fewer cases for the slow tests that vary several things."""

import itertools

import pytest


def pairwise(**choices):
    """Parametrizes over half of all combinations, in which any two values still meet.

    Each argument is a list of values, or a dict from ids to values. Two values leave a third
    argument free to make the sum of the positions even, so there must be at least three arguments,
    each with two values or more.
    """
    assert len(choices) >= 3
    assert all(len(values) >= 2 for values in choices.values())
    named = [v if isinstance(v, dict) else dict(zip(v, v, strict=True)) for v in choices.values()]
    cases = []
    for combination in itertools.product(*(enumerate(each.items()) for each in named)):
        positions, items = zip(*combination, strict=True)
        if sum(positions) % 2 == 0:
            ids = (getattr(name, "__name__", str(name)) for name, _ in items)
            cases.append(pytest.param(*(value for _, value in items), id="-".join(ids)))
    return pytest.mark.parametrize(tuple(choices), cases)
