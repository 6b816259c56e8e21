import math

import cvxpy as cp
import numpy as np
import oracles
import pytest
import scipy.optimize
import torch
from oracles import error, normal

import torch_hjprox as hj
from torch_hjprox import regularizers as R


def by_cvxpy(formula):
    return lambda x, t: torch.stack([oracles.cvxpy_prox(formula, row, t) for row in x])


def slopes(size):
    return torch.linspace(1, 0.1, size, dtype=torch.float64)


def sorted_l1_prox(x, t):
    """Bogdan, van den Berg, Sabatti, Su and Candès, 2015."""
    sizes, order = x.abs().sort(descending=True)
    rows = (sizes - t * slopes(x.shape[1])).numpy()
    fits = np.array([scipy.optimize.isotonic_regression(row, increasing=False).x for row in rows])
    return x.sign() * torch.empty_like(x).scatter(1, order, torch.tensor(fits).relu())


NORMS = {
    "l1": (lambda y: y.abs().sum(-1), oracles.soft, 0.5),
    "l2": (lambda y: y.norm(dim=-1), by_cvxpy(cp.norm2), 2.0),
    "max": (lambda y: y.abs().amax(-1), by_cvxpy(cp.norm_inf), 3.0),
    "tv": (lambda y: y.diff().abs().sum(-1), by_cvxpy(cp.tv), 0.5),
    "sorted": (
        lambda y: y.abs().sort(descending=True).values @ slopes(y.shape[-1]),
        sorted_l1_prox,
        0.5,
    ),
}


@pytest.mark.parametrize(("fn", "oracle", "step"), NORMS.values(), ids=NORMS)
@pytest.mark.parametrize(
    ("shape", "budget", "tol"), [((12, 10), 10_000, 1e-3), ((1, 100), 200_000, 2e-2)]
)
def test_norms_within_their_budget(fn, oracle, step, shape, budget, tol):
    x, used = normal(*shape), []

    def counted(y):
        assert not y.requires_grad
        used.append(y[..., 0].numel())
        return fn(y)

    p = hj.prox(R.Blockwise(counted, dim=0), x, step, sampler=hj.AdaptiveSampler(budget=budget))
    assert sum(used) <= budget * len(x)
    assert max(map(error, p, oracle(x, step), x)) <= tol


def test_zeros_are_exact_for_entries_and_for_blocks():
    x = normal(50, 6)
    p = hj.prox(R.Blockwise(NORMS["l1"][0], dim=0), x, 0.5)
    clear = (x.abs() - 0.5).abs() > 1e-2
    assert torch.equal((p == 0)[clear], (x.abs() < 0.5)[clear])
    p = hj.prox(R.Blockwise(NORMS["l2"][0], dim=0), x, 2.2)
    assert torch.equal(p == 0, (x.norm(dim=1, keepdim=True) < 2.2).expand(x.shape))


def test_a_count_is_solved_although_it_has_no_slope():
    x = normal(20, 5)
    p = hj.prox(R.Blockwise(lambda y: (y != 0).sum(-1), dim=0), x, 0.5)
    assert torch.equal(p, x.where(x.abs() > 1, 0))


@pytest.mark.parametrize(
    "layout", [{"dim": 1}, {"dim": (0, 2)}, {"size": 4}, {"size": 1}, {}], ids=str
)
def test_layouts_and_numpy(layout):
    x = normal(2, 3, 2).float()
    penalty = R.Blockwise(lambda y: np.abs(y).sum(-1), 0.3, numpy=True, **layout)
    assert error(hj.prox(penalty, x, 1.0), oracles.soft(x.double(), 0.3), x) <= 2e-3
    torch.testing.assert_close(penalty(x), 0.3 * x.abs().sum())


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize("step", [1e-5, 0.5])
def test_the_scale_does_not_matter(scale, step):
    x = scale * normal(5, 6)
    p = hj.prox(R.Blockwise(NORMS["l1"][0], dim=0), x, scale * step)
    assert error(p, oracles.soft(x, scale * step), x) <= 1e-3


def test_a_steep_smooth_function():
    x = normal(5, 4)
    p = hj.prox(R.Blockwise(lambda y: 500 * (y - 1).square().sum(-1), dim=0), x, 1.0)
    assert error(p, (x + 1000) / 1001, x) <= 1e-3


def test_noise_is_averaged_out():
    torch.manual_seed(0)
    x = normal(20, 5)
    noisy = R.Blockwise(lambda y: y.abs().sum(-1) + 0.01 * torch.randn(y.shape[:-1]), dim=0)
    assert error(hj.prox(noisy, x, 0.5), oracles.soft(x, 0.5), x) <= 0.1


@pytest.mark.parametrize(
    ("allowed", "project"),
    [
        (
            lambda y: y.norm(dim=-1) <= 2,
            lambda x: x * (2 / x.norm(dim=1, keepdim=True)).clamp(max=1),
        ),
        (lambda y: (y >= 0).all(-1), torch.relu),
        (lambda y: ((y >= 0.2) & (y <= 0.9)).all(-1), lambda x: x.clamp(0.2, 0.9)),
    ],
    ids=["ball", "orthant", "box"],
)
def test_constraints(allowed, project):
    x = normal(20, 6)
    p = hj.prox(R.Blockwise(lambda y: torch.where(allowed(y), 0, math.inf), dim=0), x, 1.0)
    assert allowed(p).all()
    assert error(p, project(x), x) <= 1e-3


def test_in_a_sum():
    x = normal(4, 3)
    p = hj.prox(R.Blockwise(NORMS["max"][0], dim=0) + R.L1(0.3), x, 1.0)
    exact = by_cvxpy(lambda y: cp.norm_inf(y) + 0.3 * cp.norm1(y))(x, 1.0)
    assert error(p, exact, x) <= 1e-2


def test_the_seed_decides_the_draws():
    x, penalty, before = normal(2, 4), R.Blockwise(NORMS["tv"][0], dim=0), torch.get_rng_state()
    a, b, c = (hj.prox(penalty, x, 1.0, sampler=hj.AdaptiveSampler(seed=s)) for s in (0, 0, 1))
    assert torch.equal(a, b)
    assert not torch.equal(a, c)
    assert torch.equal(torch.get_rng_state(), before)


def test_too_small_a_budget_warns():
    with pytest.warns(hj.InaccurateProxWarning, match="Spend more values"):
        hj.prox(
            R.Blockwise(NORMS["tv"][0]), normal(10), 1.0, sampler=hj.AdaptiveSampler(budget=1000)
        )


@pytest.mark.parametrize(
    ("fn", "layout", "message"),
    [
        (NORMS["l1"][0], {}, "at most 256"),
        (NORMS["l1"][0], {"size": 7}, "divides it"),
        (NORMS["l1"][0], {"size": 3, "dim": 0}, "only one"),
        (torch.sum, {"size": 3}, "one value per block"),
        (lambda y: y.numpy().sum(-1), {"size": 3}, "numpy=True"),
        (lambda y: y.sqrt().sum(-1), {"size": 3}, "NaN"),
        (lambda y: torch.where(y.sum(-1) == math.pi, 0, math.inf), {"size": 3}, "no equalities"),
        (lambda y: -y.pow(4).sum(-1), {"size": 3}, "bounded below"),
    ],
)
def test_bad_arguments(fn, layout, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hj.prox(R.Blockwise(fn, **layout), normal(100, 3), 1.0)
