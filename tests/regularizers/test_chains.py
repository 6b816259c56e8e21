"""The direct prox of total variation along one axis, against CVXPY and optimality conditions."""

import math
from unittest import mock

import cvxpy as cp
import oracles
import pytest
import torch
from oracles import cvxpy_prox, error, normal
from torch.nn import functional as F

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox._kernels import compilers
from torch_hjprox._kernels.llvm import runtime
from torch_hjprox._prox import plan
from torch_hjprox._prox.coupled import admm, fused_lasso


@pytest.fixture
def direct(monkeypatch):
    monkeypatch.setattr(admm, "Solver", mock.Mock(side_effect=AssertionError("it iterates")))


def check_optimal(y, x, strength):
    """The running sum of ``y − x`` is the dual: within the strength, and on it at each jump."""
    rounding = torch.finfo(x.dtype).eps * x.abs().max() + 2e-16 * x.abs().sum().clamp(max=strength)
    slack = 4 * x.shape[-1] * float(rounding)
    dual, jumps = (y.double() - x.double()).cumsum(-1), y.diff().sign().double()
    assert (dual[..., -1].abs() <= slack).all()
    assert (dual.abs() <= strength + slack).all()
    assert ((dual[..., :-1] - strength * jumps).abs()[jumps != 0] <= slack).all()


INPUTS = {
    "noise": normal(5, 200),
    "ties": normal(5, 200).round(),
    "constant": torch.full((50,), 0.1, dtype=torch.float64),
    "zeros": torch.zeros(50, dtype=torch.float64),
    "one": normal(3, 1),
    "two": normal(9, 2),
    "parabola": torch.linspace(-1, 1, 300, dtype=torch.float64) ** 2,  # which fills the deque
    "ramp": torch.arange(300.0, dtype=torch.float64),
    "offset": 1e4 + normal(100),
    "tiny": 1e-25 * normal(100),
    "with gaps": normal(40, 12).T[::2, ::2],
}


@pytest.mark.usefixtures("direct")
@pytest.mark.parametrize("x", INPUTS.values(), ids=INPUTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_hard_inputs_meet_the_optimality_conditions(x, dtype):
    for strength in (1e-30, 1e-3, 0.5, 1.0, 20.0, 1e30):
        check_optimal(hj.prox(R.TotalVariation(strength), x.to(dtype), 1.0), x.to(dtype), strength)


EDGES, ENTRIES = normal(4, 4, 6, seed=1), normal(4, 5, 6, seed=2).relu()
# Each penalty is the L1 norm of a linear map. None stands for writing it just so.
SPELLINGS = {
    "built in": (lambda w: 0.4 * w.diff(dim=1), R.TotalVariation(0.4, 1)),
    "diff": (lambda w: w.diff(dim=0), None),
    "slices": (lambda w: 0.3 * w.diff(), lambda w: 30 * F.l1_loss(w[..., :-1], w[..., 1:])),
    "flattened": (lambda w: w.flatten().diff(), None),
    "a matrix": (lambda w: torch.eye(5).to(w).diff(dim=0) @ w, None),
    "weights inside": (lambda w: EDGES * w.diff(dim=1), None),
    "fused lasso": (
        lambda w: torch.cat([0.4 * w.diff(), 0.2 * w], -1),
        lambda w: 0.4 * w.diff().norm(1) + 0.2 * w.abs().sum(),
    ),
    "weights outside": (
        lambda w: torch.cat([EDGES.relu() * w.diff(dim=1), ENTRIES * w], 1),
        lambda w: (EDGES.relu() * w.diff(dim=1).abs()).sum() + (ENTRIES * w.abs()).sum(),
    ),
}


def matrix_of(linear, shape):
    return torch.autograd.functional.jacobian(linear, normal(*shape)).view(-1, math.prod(shape))


@pytest.mark.usefixtures("direct")
@pytest.mark.parametrize(("linear", "penalty"), SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_with_one_step_and_with_a_step_for_each_entry(linear, penalty, monkeypatch):
    monkeypatch.setattr(fused_lasso, "_FEWEST_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(runtime, "_openmp", lambda: None)  # whose threads spin on a busy machine
    x, matrix = normal(4, 5, 6), matrix_of(linear, (4, 5, 6)).numpy()
    prox = plan(R.trace(penalty or (lambda w: linear(w).abs().sum()), x), x, None)
    for step in (0.7, normal(4, 5, 6, seed=3).exp()):
        roots = (step * torch.ones_like(x)).sqrt().flatten().numpy()
        exact, _ = oracles.minimise(
            x.numel(),
            lambda y, roots=roots: (
                cp.norm1(matrix @ y) + cp.sum_squares((y - x.flatten().numpy()) / roots) / 2
            ),
        )
        prox.apply_(y := x.mT.contiguous().mT, step, {})
        assert error(y.flatten(), exact, x.flatten()) <= 1e-5
        assert (y.flatten()[exact.abs() < 1e-9] == 0).all()


@pytest.mark.parametrize(
    "linear",
    [lambda w: w - w.roll(1), lambda w: w[1:] + w[:-1], lambda w: w[1:] - 0.999 * w[:-1]],
    ids=["a ring", "sums", "a decay"],
)
def test_maps_that_only_look_like_chains(linear):
    x, matrix = normal(20) + 5, matrix_of(linear, (20,)).numpy()
    exact = cvxpy_prox(lambda y: cp.norm1(matrix @ y), x, 1.0)
    assert error(hj.prox(lambda w: linear(w).abs().sum(), x, 1.0), exact, x) <= 1e-4


@pytest.mark.usefixtures("direct")
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_row_that_is_not_finite_spoils_only_itself(bad):
    x = normal(3, 30)
    x[1, 7] = bad
    plan(R.TotalVariation(0.5), x, None).apply_(y := x.clone(), 1.0, {})  # as a diverged run would
    assert y[1].isnan().all()
    check_optimal(y[::2], x[::2], 0.5)


def test_without_a_compiler(monkeypatch):
    monkeypatch.setattr(compilers, "FORCE_EAGER", True)
    x = normal(40)
    assert error(hj.prox(R.TotalVariation(1.0), x, 1.0), cvxpy_prox(cp.tv, x, 1.0), x) <= 1e-4


@pytest.mark.usefixtures("direct")
def test_a_solver_with_unknowns_in_different_units():
    features = normal(60, 20) * normal(20, seed=1).mul(1.5).exp()
    target = features @ torch.linspace(-2, 2, 20).round().double() + normal(60, seed=2)
    exact, _ = oracles.minimise(
        20,
        lambda w: (
            cp.sum_squares(features.numpy() @ w - target.numpy()) + 30 * cp.tv(w) + 9 * cp.norm1(w)
        ),
    )
    result = hj.solvers.proximal_gradient(
        lambda w: (features @ w - target).square().sum(),
        R.TotalVariation(30.0) + R.L1(9.0),
        torch.zeros_like(exact),
    )
    torch.testing.assert_close(result.x, exact, atol=1e-4, rtol=0)
    assert torch.equal(result.x.diff() == 0, exact.diff().abs() < 1e-6)


def test_training_on_a_long_signal_ends_at_the_minimiser():
    x = normal(40_000) + torch.arange(40_000) // 500 % 3
    w = torch.nn.Parameter(x.clone())
    optimizer = hj.HJProxSGD([w], 0.5, regularizer=R.TotalVariation(200.0))
    for _ in range(60):
        w.grad = w.detach() - x
        optimizer.step()
    check_optimal(w.detach(), x, 200.0)
