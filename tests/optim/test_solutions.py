"""Every optimizer minimises the same thing: the loss plus the penalties."""

import cvxpy as cp
import oracles
import pytest
import torch
from oracles import normal
from runs import MAKERS, VALUES_ONLY, descend, every_optimizer, parameter, settle

import torch_hjprox as hj
from torch_hjprox import regularizers as R


def test_every_exported_optimizer_has_a_case():
    classes = [cls for name in hj.__all__ if isinstance(cls := getattr(hj, name), type)]
    assert {cls for cls in classes if issubclass(cls, torch.optim.Optimizer)} == set(MAKERS)


@every_optimizer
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


@every_optimizer
def test_the_scale_of_the_loss_does_not_distort_the_penalty(make):
    w = parameter(0.0)
    settle(make([w], 0.05, regularizer=R.L1(2.0)), lambda: 5 * (w - 3) ** 2)
    assert w.item() == pytest.approx(2.8, abs=1e-6)


@every_optimizer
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


@every_optimizer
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


@every_optimizer
def test_maximize_subtracts_the_penalty(make):
    w = parameter(0.0)
    optimizer = make([w], 0.1, regularizer=R.L1(1.0), maximize=True)
    settle(optimizer, lambda: -((w - 3) ** 2) / 2)
    assert w.item() == pytest.approx(2.0, abs=1e-5)
