"""Each penalty of the gallery, against its oracle when small, and in training at a layer's size."""

import functools
import math

import gallery_page
import pytest
import torch

import torch_hjprox as hj
from gallery import ENTRIES
from gallery.answers import EXACT, Adam, AdamOnAverage, Formula, Projection, as_tuple, with_seed
from gallery.entry import flat

pytestmark = pytest.mark.filterwarnings("error")

STEPS = 16


def cases(check=None):
    def case(entry):
        marks = []
        if check in entry.fails:
            marks.append(pytest.mark.xfail(reason=entry.fails[check], strict=True))
        return pytest.param(entry, id=entry.fn.__name__, marks=marks)

    return pytest.mark.parametrize("entry", [case(entry) for entry in ENTRIES])


def distance(y, other):
    return (flat(*y) - flat(*other)).norm().item()


def repaired(entry, problem, y):
    """``y``, moved into the entry's set if it has one."""
    if isinstance(entry.oracle, Projection):
        return as_tuple(entry.oracle.project(*y, **problem.given))
    return as_tuple(entry.repair(*y)) if entry.repair else y


def violation(entry, problem, y):
    y = [each.detach() for each in y]
    return distance(y, repaired(entry, problem, y)) / flat(*problem.x).norm().item()


@functools.cache
def answer(entry):
    return entry.oracle.solve(entry.small)


def count_zeros(entry, y, below):
    return int((entry.zeros(*y).abs() <= below).sum())


def expected_zeros(entry):
    if isinstance(entry.oracle, Adam):
        # Adam leaves zeros jittering, and may end in another valley, with a few more of them.
        return 0.8 * count_zeros(entry, answer(entry), 2e-4 * flat(*entry.small.x).std())
    return count_zeros(entry, answer(entry), 1e-8)


def shortfall(problem, y, reference, fn=None):
    """The share of the reference's gain in objective that ``y`` misses."""
    start, ours, theirs = (problem.objective(each, fn).item() for each in (problem.x, y, reference))
    assert theirs < start
    return (ours - theirs) / (start - theirs)


def measure(entry, problem, y):
    """The objective. A random penalty's is averaged, and a constraint's is the loss."""
    if isinstance(entry.oracle, Projection):
        return problem.loss(y).item()
    seeds = range(16 if isinstance(entry.oracle, AdamOnAverage) else 1)
    held = [functools.partial(with_seed, entry.lowers or problem.fn, seed) for seed in seeds]
    return sum(problem.objective(y, fn).item() for fn in held) / len(held)


@functools.cache
def goal(entry):
    """The objective that training must reach at a layer's size.

    The reference is the minimiser if a formula gives it, and else a short run of Adam with the
    penalty in the loss. Training may miss a fifth of what that gains over ignoring the penalty.
    """
    problem = entry.large
    if isinstance(entry.oracle, Formula | Projection):
        reference = entry.oracle.solve(problem)
    else:
        reference = repaired(entry, problem, Adam(STEPS).solve(problem, entry.lowers))
    reached = measure(entry, problem, reference)
    ignored = measure(entry, problem, repaired(entry, problem, problem.x))
    if isinstance(entry.oracle, Projection) or math.isinf(ignored):
        return reached + problem.loss(reference).item() / 20
    assert reached < ignored < math.inf
    return reached + (ignored - reached) / 5


@cases()
def test_the_problem_is_not_trivial(entry):
    """Checks the oracles apart from the package, so that no expected failure can hide a fault."""
    size = flat(*entry.small.x).norm()
    assert distance(answer(entry), entry.small.x) > 0.02 * size
    assert flat(*answer(entry)).norm() > 0.1 * size
    assert not entry.zeros or expected_zeros(entry) > 0
    assert len(flat(*entry.large.x)) >= 32768
    assert math.isfinite(goal(entry))


@cases("prox")
def test_the_prox_agrees_with_the_oracle(entry):
    problem, oracle, exact = entry.small, entry.oracle, answer(entry)
    torch.default_generator.manual_seed(0)
    y = as_tuple(hj.prox(problem.fn, problem.argument, problem.t))

    if isinstance(oracle, AdamOnAverage):
        assert shortfall(problem, y, exact, oracle.mean(problem)) <= 1e-5
    elif isinstance(oracle, Adam):
        assert shortfall(problem, y, exact, entry.lowers) <= 1e-5
    else:
        assert distance(y, exact) / distance(problem.x, exact) <= oracle.tolerance
    assert violation(entry, problem, y) <= 1e-12
    if entry.zeros:
        rounding = 1e-14 if entry.zeros is torch.linalg.svdvals else 0
        assert count_zeros(entry, y, rounding) >= expected_zeros(entry)


def check_training(entry, kind):
    problem = entry.large
    # Off the loss's minimiser, so that the first gradient is not zero.
    y = [torch.nn.Parameter(0.9 * x) for x in problem.x]
    peak = 0.5 if kind is hj.HJProxSGD else 0.1 * flat(*problem.x).std().item()
    optimizer = kind(y, lr=peak)
    if len(y) > 1:
        optimizer.penalize(lambda: problem.t * problem.fn(*y))
    else:
        optimizer.register(y[0], lambda w: problem.t * problem.fn(w))

    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = peak * (1 - step / STEPS)
        optimizer.zero_grad()
        problem.loss(y).backward()
        optimizer.step()
        if isinstance(entry.oracle, Projection) and entry.oracle.tolerance == EXACT:
            assert violation(entry, problem, y) <= 1e-5
    optimizer.finalize()

    assert violation(entry, problem, y) <= 1e-5
    assert measure(entry, problem, y) <= goal(entry)


@cases("SGD")
def test_sgd_lowers_the_objective(entry):
    check_training(entry, hj.HJProxSGD)


@cases("Adam")
def test_adam_lowers_the_objective(entry):
    check_training(entry, hj.HJProxAdam)


@pytest.mark.filterwarnings("default")
def test_the_page_is_current(monkeypatch):
    # These checks branch on values, and any earlier torch.compile has switched them off for good.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    assert gallery_page.PAGE.read_text("utf-8") == gallery_page.page(), "Run `make gallery`."
