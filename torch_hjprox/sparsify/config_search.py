"""Searches for the Hugging Face config that builds a model with the shapes that it now has.

No architecture is known here. A field is tried at the values that the old and the new sizes
suggest, and each trial builds the model on the meta device, as ``from_pretrained`` would.
"""

from __future__ import annotations

import copy
import functools
import logging
import operator
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from .layers import HEAD_SIZE

Field = tuple[str | int, ...]
"""The keys that lead to a value in a config's dict, through any sub-configs and lists."""

Axis = tuple[str, int]
"""A tensor's name, and one of its dimensions."""

_COUNT = re.compile(r"(groups|heads?)$")
_OPTIONAL_SIZE = re.compile(r"dim|size|inner|ff")  # as GPT-2's n_inner, which may be None
_RATIO = re.compile(r"ratio|mult|expan")  # as Swin's mlp_ratio
_MOST_TRIALS = 4  # of one field


class NoConfigError(Exception):
    """No config builds the model. The message says what would differ."""


class Build:
    """A model of some class, built on the meta device from a config's dict.

    Attributes:
        fields: The dict.
        model: The model.
        sizes: The size of each axis of its state dict.
        numbers: Each number that a module stores, by the module's name and its own.
    """

    def __init__(self, like: Any, fields: dict[str, Any]) -> None:
        with _quietly(), torch.device("meta"):
            self.model = type(like)(type(like.config).from_dict(copy.deepcopy(fields)))
        self.fields = fields
        self.sizes, self.numbers = _sizes_of(self.model), _numbers_of(self.model)

    def with_fields(self, changes: dict[Field, Any]) -> Build | None:
        """Builds the model again with some fields changed. Returns None if it refuses them."""
        fields: Any = copy.deepcopy(self.fields)
        for (*path, key), value in changes.items():
            functools.reduce(operator.getitem, path, fields)[key] = value
        try:
            return Build(self.model, fields)
        except Exception:  # configs and models check their sizes in every way
            return None

    def arithmetic(self, ratios: Iterable[float]) -> dict[Any, Any]:
        """Returns what no cut changes: head sizes, scales, and tables such as rotary frequencies.

        Args:
            ratios: Values of the config that a module may store as they are.
        """
        saved, exempt = {name for name, _ in self.sizes}, set(ratios)
        tables = {name: b.shape for name, b in self.model.named_buffers() if name not in saved}
        return tables | {
            key: value
            for key, value in self.numbers.items()
            if HEAD_SIZE.search(key[1])
            or (isinstance(value, float) and not (_RATIO.search(key[1]) and value in exempt))
        }


class ConfigSearch:
    """Changes one field after another, as long as that brings more axes to their new sizes.

    Attributes:
        old: What the model's present config builds.
        new: What the config that was found builds.

    Raises:
        NoConfigError: If none was found.
    """

    def __init__(self, model: Any) -> None:
        try:
            self.old = self.new = Build(model, model.config.to_dict())
        except Exception as error:
            raise NoConfigError(f"{type(model).__name__}(config) failed: {error}") from error
        self._wanted = _sizes_of(model)
        if unknown := [name for name, dim in self._wanted if (name, dim) not in self.old.sizes]:
            raise NoConfigError(f"it would have no {unknown[0]}")
        untried = dict(_fields_of(self.old.fields))
        while wrong := self._wrong(self.new):
            likeliest = sorted(untried, key=lambda f: self._rank(f, untried[f], wrong))
            if (field := next((f for f in likeliest if self._try(f, untried[f])), None)) is None:
                name = wrong[0][0]
                built, wanted = (_shape(name, each) for each in (self.new.sizes, self._wanted))
                raise NoConfigError(f"{name} would be {built}, and not {wanted}")
            del untried[field]
        # A cut also changes counts that no shape shows, such as a GroupNorm's groups.
        for key, value in _numbers_of(model).items():
            old, new = self.old.numbers.get(key, value), self.new.numbers.get(key, value)
            if _COUNT.search(key[1]) and value not in (old, new):
                raise NoConfigError(f"{'.'.join(key)} would be {new}, and not {value}")

    def _wrong(self, build: Build) -> list[Axis]:
        return [axis for axis, size in self._wanted.items() if build.sizes[axis] != size]

    def _rank(self, field: Field, value: Any, wrong: list[Axis]) -> tuple[bool, bool]:
        """Puts the likeliest fields first, which saves trials."""
        return all(self.old.sizes[axis] != value for axis in wrong), "head" not in _name(field)

    def _try(self, field: Field, value: Any) -> bool:
        """Keeps a new value of a field, if some value mends an axis and spoils none."""
        wrong, tried = self._wrong(self.new), list[Any]()
        suspects = wrong
        while len(tried) < _MOST_TRIALS:
            guesses = (guess for guess in self._guesses(value, suspects) if guess not in tried)
            if (guess := next(guesses, None)) is None:
                break
            tried.append(guess)
            if (build := self._trial(field, value, guess)) is None:
                continue
            if set(self._wrong(build)) < set(wrong):
                self.new = build
                return True
            # Now it is known which axes the field sets, and only those can suggest its value.
            suspects = [axis for axis in wrong if build.sizes[axis] != self.new.sizes[axis]]
        return False

    def _guesses(self, value: Any, axes: list[Axis]) -> Iterator[Any]:
        """Yields the values that shrink a field as one of the axes has shrunk."""
        for old, new in sorted({(self.old.sizes[axis], self._wanted[axis]) for axis in axes}):
            if value is None:
                yield new
            elif isinstance(value, float):
                yield value * new / old
                yield value * (new + 0.25) / old  # if rounding left that just below a whole number
            elif old % value == 0 and value * new % old == 0:
                yield value * new // old

    def _trial(self, field: Field, value: Any, guess: Any) -> Build | None:
        """Builds the model with a new value of a field, unless it would then compute otherwise."""
        # Many configs derive the size of a head from the number of heads, unless they are told it.
        sizes = {(k[1], n) for k, n in self.old.numbers.items() if HEAD_SIZE.search(k[1])}
        pins = [{(*field[:-1], name): size} for name, size in sorted(sizes)]
        for pin in [{}, *pins] if "head" in str(field[-1]) else [{}]:
            build = self.new.with_fields({**pin, field: guess})
            if (
                build is not None
                and build.sizes.keys() == self.old.sizes.keys()
                and build.arithmetic([value, guess]) == self.new.arithmetic([value, guess])
            ):
                return build
        return None


def _fields_of(values: Any, path: Field = ()) -> Iterator[tuple[Field, Any]]:
    """Yields each field that could be a size, with its value."""
    for key, value in values.items() if isinstance(values, dict) else enumerate(values):
        field = (*path, key)
        if isinstance(value, dict | list):
            yield from _fields_of(value, field)
        elif (
            (type(value) is int and value > 1)
            or (value is None and _OPTIONAL_SIZE.search(_name(field)))
            or (type(value) is float and value > 0 and _RATIO.search(_name(field)))
        ):
            yield field, value


def _name(field: Field) -> str:
    return next(key for key in reversed(field) if isinstance(key, str))


def _sizes_of(model: nn.Module) -> dict[Axis, int]:
    shapes = ((name, getattr(each, "shape", ())) for name, each in model.state_dict().items())
    return {(name, dim): size for name, shape in shapes for dim, size in enumerate(shape)}


def _shape(name: str, sizes: dict[Axis, int]) -> str:
    return "×".join(str(size) for (each, _), size in sizes.items() if each == name)


def _numbers_of(model: nn.Module) -> dict[tuple[str, str], float]:
    return {
        (prefix, name): value
        for prefix, module in model.named_modules()
        for name, value in vars(module).items()
        if type(value) in (int, float)
    }


@contextmanager
def _quietly() -> Iterator[None]:
    """Hides what the library has to say of the trials, and undoes any random draws."""
    logger = logging.getLogger("transformers")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng([]):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
