"""Every optimizer minimises the same thing: the loss plus the penalties."""

import functools

import cvxpy as cp
import numpy as np
import oracles
import pytest
import scipy.sparse
import torch
from cases import pairwise
from oracles import normal
from runs import (
    ALL_MAKERS,
    MAKERS,
    VALUES_ONLY,
    descend,
    every_optimizer,
    parameter,
    settle,
    with_proximal,
)

import torch_hjprox as hj
from torch_hjprox import regularizers as R


def test_every_exported_optimizer_has_a_case():
    classes = [cls for name in hj.__all__ if isinstance(cls := getattr(hj, name), type)]
    assert {cls for cls in classes if issubclass(cls, torch.optim.Optimizer)} == set(ALL_MAKERS)


@with_proximal
@pytest.mark.parametrize("sampler", [None, VALUES_ONLY], ids=["default", "values"])
def test_zeros_are_exact(make, sampler):
    w, target = parameter([1.0] * 4), torch.tensor([3, 0.5, -2, -0.2], dtype=torch.float64)
    optimizer = make([w], 0.2, regularizer=R.L1(1.0), sampler=sampler)
    settle(optimizer, lambda: (w - target).square().sum() / 2)
    assert w.tolist() == pytest.approx([2, 0, -1, 0], rel=1e-6, abs=0)


@pytest.mark.parametrize("options", [{}, {"nesterov": True}, {"dampening": 0.5}], ids=str)
def test_momentum_does_not_weaken_the_penalty(options):
    w = parameter(0.0)
    optimizer = hj.HJProxSGD([w], lr=0.05, momentum=0.9, regularizer=R.L1(1.0), **options)
    descend(optimizer, lambda: (w - 3) ** 2 / 2, 500)
    assert w.item() == pytest.approx(2.0, abs=1e-8)


@with_proximal
def test_the_scale_of_the_loss_does_not_distort_the_penalty(make):
    w = parameter(0.0)
    settle(make([w], 0.05, regularizer=R.L1(2.0)), lambda: 5 * (w - 3) ** 2)
    assert w.item() == pytest.approx(2.8, abs=1e-6)


@with_proximal
def test_groups_of_zeros_and_scattered_groups(make):
    rows, scattered = parameter([[0, 0], [1, 1], [1, 1]]), parameter([0, 0, 0])
    targets = torch.tensor([[0, 0], [3, 4], [0.3, 0.4]]), torch.tensor([3, 10, 4])
    optimizer = make([rows, scattered], 0.2, sampler=VALUES_ONLY)
    optimizer.register(rows, R.GroupLasso(1.0, dim=0))
    optimizer.register(scattered, R.GroupLasso(1.0, groups=[[0, 2], [1]]))
    settle(
        optimizer,
        lambda: ((rows - targets[0]).square().sum() + (scattered - targets[1]).square().sum()) / 2,
    )
    assert rows.flatten().tolist() == pytest.approx([0, 0, 2.4, 3.2, 0, 0], rel=1e-5, abs=0)
    assert scattered.tolist() == pytest.approx([2.4, 9, 3.2], rel=1e-5)


def l1(w):
    return cp.sum(cp.abs(w))


def row_norms(w):
    return cp.sum(cp.norm(w, axis=1))


CONVEX = {
    "lasso": (R.L1(0.2), lambda w: 0.2 * l1(w)),
    "group lasso": (R.GroupLasso(0.4, dim=0), lambda w: 0.4 * row_norms(w)),
    "sparse group lasso": (
        R.GroupLasso(0.2, dim=0) + R.L1(0.1),
        lambda w: 0.2 * row_norms(w) + 0.1 * l1(w),
    ),
}


@with_proximal
@pytest.mark.parametrize(("penalty", "formula"), CONVEX.values(), ids=CONVEX)
def test_it_ends_at_cvxpys_solution(make, penalty, formula):
    a = normal(60, 8) * torch.linspace(0.7, 1.3, 8) / 60**0.5
    b = a @ (normal(8, 3, seed=1) * (torch.arange(8) % 2)[:, None]) + 0.1 * normal(60, 3, seed=2)
    exact, _ = oracles.minimise(
        (8, 3), lambda w: cp.sum_squares(a.numpy() @ w - b.numpy()) / 2 + formula(w)
    )
    w = parameter(normal(8, 3, seed=3))
    optimizer = make([w], 0.2, regularizer=penalty, sampler=VALUES_ONLY)
    settle(optimizer, lambda: (a @ w - b).square().sum() / 2, 1000)
    torch.testing.assert_close(w.detach(), exact, atol=2e-5, rtol=0)
    assert torch.equal(w == 0, exact.abs() < 1e-6)
    assert (w == 0).any()


@with_proximal
def test_maximize_subtracts_the_penalty(make):
    w = parameter(0.0)
    optimizer = make([w], 0.1, regularizer=R.L1(1.0), maximize=True)
    settle(optimizer, lambda: -((w - 3) ** 2) / 2)
    assert w.item() == pytest.approx(2.0, abs=1e-5)


def chain(size):
    return [list(range(i, i + 8)) for i in range(0, size - 7, 4)]


def chain_norms(w):
    return cp.sum(cp.norm(w[np.array(chain(w.size))], axis=1))


def image_variation(w):
    return oracles.total_variation((w.size // 8, 8), (0, 1))(w)


COUPLED = {
    "overlapping groups": (
        lambda size: R.OverlappingGroupLasso(0.5, chain(size)),
        lambda w: 0.5 * chain_norms(w),
    ),
    "total variation": (
        lambda size: R.TotalVariation(0.2, (0, 1)),
        lambda w: 0.2 * image_variation(w),
    ),
    "four terms": (
        lambda size: (
            R.L1(0.05)
            + R.GroupLasso(0.1, dim=0)
            + R.OverlappingGroupLasso(0.2, chain(size))
            + (lambda w: 0.1 * (w.diff(dim=0).abs().sum() + w.diff(dim=1).abs().sum()))
        ),
        lambda w: (
            0.05 * l1(w)
            + 0.1 * row_norms(cp.reshape(w, (w.size // 8, 8), "C"))
            + 0.2 * chain_norms(w)
            + 0.1 * image_variation(w)
        ),
    ),
}


@functools.cache
def regression(size, formula):
    """A sparse design, a signal in flat pieces, and CVXPY's answer."""
    a = scipy.sparse.eye(size) + scipy.sparse.random(size, size, 3 / size, random_state=0) / 3
    b = a @ (np.arange(size) // (size // 4) % 2 * 1.5) + 0.3 * normal(size).numpy()
    exact, least = oracles.minimise(size, lambda w: cp.sum_squares(a @ w - b) / 2 + formula(w))
    return torch.tensor(a.toarray()).float(), torch.tensor(b).float(), exact, least


@pairwise(make=MAKERS, name=list(COUPLED), size={"solved": 64, "tracked": 640})
def test_coupled_penalties_end_at_cvxpys_objective(make, name, size):
    penalty, formula = COUPLED[name]
    a, b, exact, least = regression(size, formula)
    w = parameter(normal(size // 8, 8), torch.float32)
    optimizer = make([w], 0.2, regularizer=penalty(size), sampler=VALUES_ONLY)

    def loss():
        return (a @ w.flatten() - b).square().sum() / 2

    settle(optimizer, loss, 400)
    assert (loss() + optimizer.penalty()).item() == pytest.approx(least, rel=1e-3)
    assert (w == 0).sum() >= 0.85 * (exact.abs() < 1e-8).sum()


def top(w):
    return cp.sum(cp.max(cp.abs(w), axis=1))


@every_optimizer
@pytest.mark.parametrize(
    ("penalty", "formula"),
    [
        (R.NuclearNorm(1.0), cp.normNuc),
        (R.Blockwise(lambda row: row.abs().amax(-1), dim=0), top),
        (R.LatentGroupLasso(1.0, [[0, 1, 2], [2, 3]]), None),
    ],
    ids=["spectral", "blockwise", "latent"],
)
def test_the_other_forms_train(make, penalty, formula):
    target = normal(4, 3) if formula else torch.tensor([3.0, 4, 0, 0.5], dtype=torch.float64)
    exact = oracles.cvxpy_prox(formula, target, 1.0) if formula else torch.tensor([2.4, 3.2, 0, 0])
    w = parameter(torch.ones_like(target))
    settle(make([w], 0.4, regularizer=penalty), lambda: (w - target).square().sum() / 2, 150)
    assert oracles.error(w.detach(), exact, target) <= 0.02


@pytest.mark.parametrize(
    ("penalty", "formula"),
    [*CONVEX.values(), (R.TotalVariation(0.1, 0), lambda w: 0.1 * l1(cp.diff(w)))],
    ids=[*CONVEX, "total variation"],
)
def test_adam_finds_the_minimiser_when_features_differ_in_scale(penalty, formula):
    a = normal(60, 3) * torch.tensor([0.3, 3, 30]) / 60**0.5
    b = a @ (normal(3, 8, seed=1) * (torch.arange(8) % 2)) + 0.1 * normal(60, 8, seed=2)
    _, least = oracles.minimise(
        (8, 3), lambda w: cp.sum_squares(a.numpy() @ w.T - b.numpy()) / 2 + formula(w)
    )
    w = parameter(normal(8, 3, seed=3))
    optimizer = hj.HJProxAdam([w], 0.2, (0.9, 0.95), regularizer=penalty, sampler=VALUES_ONLY)

    def loss():
        return (a @ w.T - b).square().sum() / 2

    settle(optimizer, loss, 800)
    assert (loss() + optimizer.penalty()).item() == pytest.approx(least, rel=1e-4)


@every_optimizer
@pytest.mark.parametrize(
    ("form", "middle"), [(R.OverlappingGroupLasso, 3), (R.LatentGroupLasso, 4)]
)
def test_overlapping_and_latent_groups_differ(make, form, middle):
    w, target = parameter([1.0, 1, 1]), torch.tensor([0.0, 5, 0])
    optimizer = make([w], 0.2, regularizer=form(1.0, [[0, 1], [1, 2]]))
    settle(optimizer, lambda: (w - target).square().sum() / 2, 300)
    assert w.tolist() == pytest.approx([0, middle, 0], abs=1e-3)


def train_in_float32(x, penalty, steps, sampler=None):
    w = parameter(torch.zeros_like(x), torch.float32)
    optimizer = hj.HJProxSGD([w], 0.5, regularizer=penalty, sampler=sampler)
    descend(optimizer, lambda: (w - x).square().sum() / 2, steps)
    return w.detach()


def walk():
    return 0.5 * torch.randn(40, generator=torch.Generator().manual_seed(0)).cumsum(0)


def test_a_warm_start_does_not_stall_in_float32_where_a_term_makes_no_zeros():
    exact = oracles.cvxpy_prox(lambda w: cp.tv(w[1:]) + 0.3 * cp.norm1(w[1:]), walk(), 0.7)
    w = train_in_float32(
        walk(), lambda w: 0.7 * (w[1:].diff().abs().sum() + 0.3 * w[1:].abs().sum()), 60
    )
    assert (w - exact).abs().max() < 1e-5


@pytest.mark.filterwarnings("error::torch_hjprox.InaccurateProxWarning")
def test_each_step_meets_a_tolerance_in_float32_where_all_is_flat():
    x = walk().view(5, 8)
    w = train_in_float32(x, R.TotalVariation(0.7, (0, 1)), 20, hj.AdaptiveSampler(tol=1e-4))
    exact = oracles.cvxpy_prox(oracles.total_variation((5, 8), (0, 1)), x.flatten(), 0.7)
    assert (w.flatten() - exact).abs().max() < 1e-4
