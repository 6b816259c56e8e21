"""Each update rule against its published recursion, or against torch's own."""

import pytest
import torch
from oracles import normal, soft
from runs import VALUES_ONLY, descend, parameter

import torch_hjprox as hj
from torch_hjprox import regularizers as R

A, B = normal(12, 6) / 4, normal(12, seed=1)


def loss(w):
    return (A @ w - B).square().sum() / 2


def gradient(w):
    return A.T @ (A @ w - B)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": 0.9},
        {"momentum": 0.9, "dampening": 0.3, "weight_decay": 0.1},
        {"momentum": 0.8, "nesterov": True, "weight_decay": 0.1},
        {"momentum": 0.5, "maximize": True, "weight_decay": 3.0},
    ],
    ids=str,
)
def test_without_a_penalty_sgd_is_torchs(options):
    ours, theirs = (parameter(normal(6, seed=2)) for _ in range(2))
    for cls, w in ((hj.HJProxSGD, ours), (torch.optim.SGD, theirs)):
        optimizer = cls([w], lr=0.05, **options)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: k % 7 / 7)
        descend(optimizer, lambda w=w: loss(w), 100, scheduler)
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(("mu", "alpha", "gamma"), [(3.0, 1.0, 3.0), (2.0, 0.4, 7.0)])
def test_naggs_without_momentum_is_the_papers_algorithm(mu, alpha, gamma):
    x = v = normal(6, seed=2)
    w, a = parameter(x), alpha / (1 + alpha)
    optimizer = hj.ProxNAGGS(
        [w], a / mu, alpha, gamma / mu, momentum=0, regularizer=R.L1(0.3), sampler=VALUES_ONLY
    )
    for _ in range(30):
        x = (1 - a) * x + a * v
        torch.testing.assert_close(w.detach(), x, rtol=0, atol=1e-13)
        b = alpha * mu / (alpha * mu + gamma)
        v = soft((1 - b) * v + b * x - b / mu * gradient(x), 0.3 * b / mu)
        gamma = (1 - a) * gamma + a * mu
        descend(optimizer, lambda: loss(w), 1)
        with optimizer.proximal_weights():
            torch.testing.assert_close(w.detach(), v, rtol=0, atol=1e-13)
            assert torch.equal(w == 0, v == 0)


def test_dys_without_momentum_is_the_papers_algorithm():
    x = y = normal(6, seed=2)
    w, t = parameter(x), 0.3
    penalty = R.L1(0.2) + R.GroupLasso(0.3, groups=[[0, 1, 2], [3, 4, 5]])
    optimizer = hj.HJDYS([w], t, momentum=0, regularizer=penalty, sampler=VALUES_ONLY)
    for _ in range(30):
        rows = (2 * y - x - t * gradient(y)).view(2, 3)
        z = rows * (1 - 0.3 * t / rows.norm(dim=1, keepdim=True)).relu()
        x = x + z.flatten() - y
        y = soft(x, 0.2 * t)
        descend(optimizer, lambda: loss(w), 1)
        torch.testing.assert_close(w.detach(), y, rtol=0, atol=1e-13)
