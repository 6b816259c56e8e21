"""Newton steps: they find the answer in a few iterations, and where they cannot, do no harm."""

import functools

import cvxpy as cp
import numpy as np
import oracles
import pytest
import torch
from oracles import normal
from sklearn.linear_model import Lasso
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from benchmarks.convergence import Regression
from torch_hjprox import regularizers as R
from torch_hjprox import solvers
from torch_hjprox._kernels import compilers
from torch_hjprox.solvers.newton import handover
from torch_hjprox.solvers.newton.hessian import HessianBlock

SIZE = 240
X = normal(40, SIZE) + 0.5 * normal(40, 1, seed=1)  # on which FISTA takes hundreds of iterations
Y = X[:, :6].sum(1) + 0.3 * normal(40, seed=2)
ZERO = torch.zeros(SIZE, dtype=torch.float64)
FACTORS = torch.linspace(-2, 2, SIZE, dtype=torch.float64)
CHAIN, BLOCKS = (torch.arange(SIZE).unfold(0, 6, step).tolist() for step in (3, 6))
FEW = 20  # iterations


def squares(z):
    return (z - Y.to(z)).square().mean() / 2


def loss(w):
    return squares(X.to(w) @ w)


@functools.cache
def lasso():
    return torch.tensor(Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(X, Y).coef_)


def check(result, answer, most=FEW):
    assert result.converged
    assert result.iterations <= most
    torch.testing.assert_close(result.x.double(), answer, atol=1e-4, rtol=0)
    assert torch.equal(result.x == 0, answer.abs() < 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wide_lasso(dtype):
    seen = []
    result = solvers.proximal_gradient(loss, R.L1(0.1), ZERO.to(dtype), callback=seen.append)
    check(result, lasso())
    objectives = [float(loss(each.x) + 0.1 * each.x.abs().sum()) for each in seen]
    assert result.history == pytest.approx(objectives, rel=1e-6)


def norms(w, groups):
    return oracles.group_norms(w, groups, [1] * len(groups))


@pytest.mark.parametrize(
    ("penalties", "formula"),
    [
        ([R.ElasticNet(0.1, 0.2)], lambda w: 0.1 * (cp.norm1(w) + cp.sum_squares(w))),
        (
            [lambda w: 0.1 * (FACTORS * w).abs().sum()],
            lambda w: 0.1 * cp.norm1(cp.multiply(FACTORS, w)),
        ),
        ([R.GroupLasso(0.3, groups=BLOCKS)], lambda w: 0.3 * norms(w, BLOCKS)),
        ([R.NonNegative(), R.L1(0.1)], lambda w: 0.1 * cp.sum(w) + 1e3 * cp.sum(cp.neg(w))),
        *(
            (
                [R.L1(0.05), R.OverlappingGroupLasso(0.1, CHAIN)][::order],
                lambda w: 0.05 * cp.norm1(w) + 0.1 * norms(w, CHAIN),
            )
            for order in (1, -1)
        ),
    ],
    ids=["elastic net", "weighted", "groups", "signs", "overlaps", "overlaps first"],
)
def test_each_kind_of_penalty(penalties, formula):
    fit = lambda w: cp.sum_squares(X.numpy() @ w - Y.numpy()) / 80  # noqa: E731
    answer, least = oracles.minimise(SIZE, lambda w: fit(w) + formula(w))
    solve = solvers.davis_yin if len(penalties) == 2 else solvers.proximal_gradient
    result = solve(loss, *penalties, ZERO)
    check(result, answer)
    assert result.objective == pytest.approx(least, rel=1e-7)


def test_a_logistic_loss_with_a_free_intercept_in_a_tuple():
    labels = (Y > 1).double()
    signs, wide = 2 * labels.numpy() - 1, np.c_[X, np.ones(40)]
    answer, _ = oracles.minimise(
        SIZE + 1, lambda v: cp.sum(cp.logistic(cp.multiply(-signs, wide @ v))) + cp.norm1(v[:-1])
    )

    def logistic(w, b):
        return F.binary_cross_entropy_with_logits(X @ w + b, labels, reduction="sum")

    result = solvers.proximal_gradient(logistic, lambda w, b: w.abs().sum(), (ZERO, ZERO[0]))
    assert result.converged
    assert result.iterations <= FEW
    torch.testing.assert_close(result.x[0], answer[:-1], atol=1e-3, rtol=0)


def test_overlapping_groups_of_columns_in_very_different_units():
    problem = Regression.draw(20_009)  # Davis-Yin is given the same groups twice
    w, _ = problem.solve("davis_yin", tol=0, max_iterations=5)
    assert abs(problem.gap(w)) < 1e-8


@pytest.mark.parametrize(
    "fn",
    [
        lambda w: (w @ X.T).cosh().sum() + w.square().sum(),
        lambda w: (X[:, 1:].mv(w[:-1]) + w[-1]).sigmoid().sum(),
        lambda w: F.linear(X[:, :80], w.view(3, 80)).logsumexp(1).sum(),
        lambda w: (X[:, :80] @ w.view(3, 80).T).logsumexp(1).sum(),
        lambda w: (X[:, :120] @ w[::2]).dot(X[:, 120:] @ w[1::2]),
        lambda w: (X @ w.exp()).square().mean() + (X @ w.detach()).dot(X @ w).square(),
        lambda w: torch.einsum("np,p->n", X, w).square().sum(),
    ],
)
def test_a_block_of_the_hessian_is_that_of_the_whole_loss(fn):
    indices, x = np.array([200, 3, 4, 239, 83, 120]), ZERO.clone()
    x[indices] = normal(6) / 3
    whole = torch.autograd.functional.hessian(fn, x, vectorize=True)
    rows = HessianBlock(fn, x, indices).rows(2)
    torch.testing.assert_close(rows, whole[indices[2:]][:, indices])


def test_a_loss_that_cannot_be_cut_down_is_left_to_the_method():
    result = solvers.proximal_gradient(
        lambda w: checkpoint(loss, w, use_reentrant=False), R.L1(0.1), lasso() * 0.999
    )
    check(result, lasso(), most=1000)


def test_without_a_compiler_the_method_does_it_all(monkeypatch):
    monkeypatch.setattr(compilers, "FORCE_EAGER", True)
    result = solvers.proximal_gradient(loss, R.L1(0.1), ZERO)
    check(result, lasso(), most=1000)
    assert result.iterations > 5 * FEW


def test_steps_toward_a_wrong_answer_cannot_end_a_run(monkeypatch):
    recognise, stronger = handover.sparse_penalty, R.L1(0.12)._terms(ZERO)
    monkeypatch.setattr(handover, "sparse_penalty", lambda _, like: recognise(stronger, like))
    check(solvers.proximal_gradient(loss, R.L1(0.1), ZERO), lasso(), most=1000)


@pytest.mark.parametrize(
    "option", [{"newton": False}, {"accelerated": False}, {"restart": False}, {"step_size": 0.01}]
)
def test_the_published_methods_take_none(option):
    first = solvers.proximal_gradient(loss, R.L1(0.1), ZERO, tol=0, max_iterations=1, **option).x
    direction = oracles.soft(X.T @ Y / 40, 0.1)
    torch.testing.assert_close(first / first.norm(), direction / direction.norm())
