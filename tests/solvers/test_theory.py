import math

import cvxpy as cp
import oracles
import pytest
import torch
from oracles import normal

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox.solvers import theory


@pytest.mark.parametrize("alpha", [0.3, 1.0, 4.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_lyapunov_function_contracts_at_the_proven_step(alpha, seed):
    matrix, b = normal(30, 10, seed=seed), normal(30, seed=9)
    convexity, *_, smoothness = torch.linalg.eigvalsh(matrix.T @ matrix).tolist()
    exact, _ = oracles.minimise(
        10, lambda x: cp.sum_squares(matrix.numpy() @ x - b.numpy()) / 2 + 2 * cp.norm1(x)
    )
    step = alpha / (1 + alpha) / smoothness
    theta, weight_v, weight_x = theory.nag_gs_rate(step, alpha, convexity)

    def loss(x):
        return (matrix @ x - b).square().sum() / 2

    x = torch.nn.Parameter(normal(10, seed=5))
    optimizer = hj.ProxNAGGS([x], step, alpha, momentum=0, regularizer=R.L1(2.0))
    least, energies = loss(exact) + 2 * exact.abs().sum(), []
    for _ in range(40):
        # The model holds x one step ahead of the theorem's pair (x, v).
        lag = weight_x * (x - exact).square().sum()
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
        with optimizer.proximal_weights():
            gap = loss(x) + optimizer.penalty() - least
            energies.append((gap + weight_v * (x - exact).square().sum() + lag).item())
    ratios = torch.tensor(energies[1:]) / torch.tensor(energies[:-1])
    assert ratios.max() <= theta < 1


def test_the_monte_carlo_bound_holds_and_knows_its_range():
    x, bound = normal(3), theory.monte_carlo_bound(3, 0.1, 0.3, 10_000, lipschitz=3**0.5)
    for seed in range(20):
        p = hj.prox(R.L1(1.0), x, 0.1, sampler=hj.MonteCarloSampler(0.3, 10_000, seed=seed))
        assert (p - oracles.soft(x, 0.1)).norm() <= bound
    by_hand = math.sqrt(8 * math.exp(2) * (0.09 + (0.6 + 0.3 * 3**0.5) ** 2) / 500) + 0.3
    assert bound == pytest.approx(by_hand)
    assert theory.monte_carlo_bound(3, 0.1, 1e-9, 10_000, lipschitz=1.0) == math.inf


def test_the_sample_schedule_is_the_edge_of_the_theorem():
    deltas, steps = theory.delta_schedule(power=1.5), theory.step_schedule()
    count = theory.sample_schedule(steps, deltas, lipschitz=0.5, power=2.5, most=10**5)
    for samples, holds in ((count(4), True), (count(4) - 1, False)):
        bound = theory.monte_carlo_bound(1, 0.25, 0.125, samples, lipschitz=0.5, failure=1 / 32)
        assert math.isfinite(bound) == holds
    assert count(10**9) == 10**5
