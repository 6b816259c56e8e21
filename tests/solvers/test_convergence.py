"""``converged=True`` means it, whatever the units, the start and the precision."""

import itertools
import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import normal
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor

from benchmarks import convergence
from benchmarks.convergence import DTYPES, GOAL, LOSSES, PENALTIES, Regression
from torch_hjprox import regularizers as R
from torch_hjprox import solvers

both_precisions = pytest.mark.parametrize("dtype", DTYPES, ids=["float32", "float64"])
WITH_A_LOSS = {
    "proximal_gradient": solvers.proximal_gradient,
    "nag_gs": solvers.nag_gs,
    "davis_yin": lambda loss, f, x0, **options: solvers.davis_yin(
        loss, 0.5 * f, 0.5 * f, x0, **options
    ),
}
SEPARABLE = {
    **WITH_A_LOSS,
    "douglas_rachford": solvers.douglas_rachford,
    "proximal_point": lambda loss, f, x0: solvers.proximal_point(f + loss, x0),
    "primal_dual": lambda loss, f, x0: solvers.primal_dual(f, loss, lambda w: w, x0),
}


@both_precisions
@pytest.mark.parametrize("name", SEPARABLE)
def test_two_unknowns_in_different_units(name, dtype):
    scales, target = torch.tensor([[1e4, 1.0], [10.0, 2.0]], dtype=dtype)
    result = SEPARABLE[name](
        lambda w: (scales * w - target).square().sum() / 2, R.L1(0.1), torch.zeros(2, dtype=dtype)
    )
    assert result.converged
    assert result.x.tolist() == pytest.approx([1e-3 - 1e-9, 1.9], rel=1e-4)


@both_precisions
@pytest.mark.parametrize("name", WITH_A_LOSS)
@pytest.mark.parametrize(("count", "start"), [(30, 0), (100, 0), (1e7, 0), (30, 40), (30, -200)])
def test_curvature_that_varies(name, count, start, dtype):
    y = torch.tensor([count, 5.0], dtype=dtype)
    result = WITH_A_LOSS[name](lambda w: (w.exp() - y * w).sum(), R.L1(1.0), 0 * y + start)
    assert result.converged
    torch.testing.assert_close(result.x, (y - 1).log(), atol=1e-4, rtol=0)


def lasso_in_raw_units(dtype, column):
    """Twelve features and an intercept of 100. The first feature is ``column`` of a normal one."""
    x = normal(200, 12)
    y = 100 + x[:, :3].sum(1) + 0.3 * normal(200, seed=1)
    x[:, 0] = column(x[:, 0])
    x = torch.cat([x, torch.ones_like(x[:, :1])], 1).to(dtype).double().numpy()
    y = y.to(dtype).double().numpy()
    problem = Regression("least squares", "L1", x, y, 0.05, np.zeros(13), dtype)
    fit = Lasso(0.05, tol=1e-12).fit(x[:, :-1], y)
    return problem, problem.objective(np.append(fit.coef_, fit.intercept_))


@pytest.mark.parametrize("solver", convergence.SOLVERS)
def test_a_column_in_thousands_beside_scikit_learn(solver):
    problem, least = lasso_in_raw_units(torch.float32, lambda column: 3000 * column)
    w, result = problem.solve(solver)
    assert result.converged
    assert problem.objective(w) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("newton", [True, False])
def test_a_column_of_years_needs_more_than_float32_gradients(newton):
    problem, least = lasso_in_raw_units(torch.float32, lambda column: 2000 + 40 * column)
    w, result = problem.solve("proximal_gradient", newton=newton)
    assert result.converged
    assert problem.objective(w) == pytest.approx(least, rel=1e-5)


def with_intercept(offset, dtype):
    """Five features and a column of ones, and targets around ``offset``."""
    x = torch.cat([normal(60, 5), torch.ones(60, 1)], 1)
    y = offset + x[:, :2].sum(1) + 0.3 * normal(60, seed=1)
    return x.to(dtype), y.to(dtype)


def but_intercept(w):
    return 0.01 * w[:-1].abs().sum()


def least_with(fit, x, y):
    """The least objective by CVXPY. A free intercept makes it the same for centred targets."""
    x, y, w = x.double().numpy(), y.double().numpy(), cp.Variable(x.shape[1])
    total = cp.sum(fit(x @ w - (y - y.mean()))) / len(y) + 0.01 * cp.norm1(w[:-1])
    return cp.Problem(cp.Minimize(total)).solve("CLARABEL")


@pytest.mark.parametrize("name", ["proximal_gradient", "nag_gs"])
def test_an_intercept_that_dwarfs_the_noise(name):
    x, y = with_intercept(1e9, torch.float64)
    penalty = R.GroupLasso(0.01, groups=[[i] for i in range(5)])
    result = WITH_A_LOSS[name](lambda w: (x @ w - y).square().mean(), penalty, x.new_zeros(6))
    assert result.converged
    assert result.objective == pytest.approx(least_with(cp.square, x, y), rel=1e-5)


def test_a_large_image_does_not_loosen_the_agreement_of_its_copies():
    x, y = with_intercept(1e9, torch.float64)
    x, y, start = x[:8], y[:8], torch.tensor([0, 0, 0, 0, 0, 1e9], dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", solvers.ConvergenceWarning)
        result = solvers.primal_dual(
            but_intercept, lambda z: (z - y).abs().mean(), x, start, max_iterations=40
        )
    assert not result.converged or result.objective <= least_with(cp.abs, x, y) * (1 + GOAL)


@both_precisions
@pytest.mark.parametrize("name", ["proximal_gradient", "nag_gs"])
def test_a_loss_with_no_curvature_at_the_start(name, dtype):
    x, y = with_intercept(1000, dtype)
    result = WITH_A_LOSS[name](
        lambda w: torch.nn.functional.huber_loss(x @ w, y, delta=0.1),
        *(but_intercept, x.new_zeros(6)),
        max_iterations=500,
    )
    assert result.converged
    least = least_with(lambda r: cp.huber(r, 0.1) / 2, x, y)
    assert result.objective == pytest.approx(least, rel=GOAL)


class MeanSquare(torch.autograd.Function):
    """Autograd takes its second derivative for zero."""

    @staticmethod
    def forward(ctx, residual):
        ctx.slope = 2 * residual / len(residual)
        return residual.square().mean()

    @staticmethod
    def backward(ctx, output):
        return output * ctx.slope


@both_precisions
def test_a_loss_whose_hessian_autograd_sees_only_in_part(dtype):
    x, y = with_intercept(100, dtype)
    x[:, 0] *= 1000
    result = solvers.proximal_gradient(
        lambda w: MeanSquare.apply(x @ w - y) + 1e-12 * w.square().sum(),
        *(but_intercept, x.new_zeros(6)),
        max_iterations=200,
    )
    assert result.converged
    assert result.objective == pytest.approx(least_with(cp.square, x, y), rel=GOAL)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_unpenalised_models_beside_scikit_learn(loss):
    problem = Regression.draw(3, loss, "L1", torch.float64)
    problem.strength, sizes = 0.0, problem.x[:, :-1].std(0)
    options = {"solver": "newton-cholesky", "tol": 1e-10}
    model = (
        LogisticRegression(C=1e15, **options)
        if loss == "logistic"
        else PoissonRegressor(alpha=0, **options)
    ).fit(problem.x[:, :-1] / sizes, problem.y)
    w, result = problem.solve("proximal_gradient")
    assert result.converged
    least = problem.objective(np.append(model.coef_ / sizes, model.intercept_))
    assert problem.objective(w) == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize(
    ("penalty", "loss"),
    [
        *itertools.product(["L1", "groups", "constraints"], LOSSES),
        ("overlapping groups", "least squares"),
        ("total variation", "logistic"),
    ],
)
def test_random_regressions_beside_cvxpy(penalty, loss):
    seed = 3 * PENALTIES.index(penalty) + LOSSES.index(loss)
    problem = Regression.draw(seed, loss, penalty, DTYPES[seed % 2])
    w, result = problem.solve("proximal_gradient")
    assert result.converged
    assert abs(problem.gap(w)) <= GOAL


@both_precisions
@pytest.mark.parametrize("name", WITH_A_LOSS)
def test_a_given_step_that_is_too_short_for_one_unknown_says_so(name, dtype):
    scales, target = torch.tensor([[1e9, 1.0], [10.0, 2.0]], dtype=dtype)
    with pytest.warns(solvers.ConvergenceWarning, match="Leave out step_size"):
        result = WITH_A_LOSS[name](
            lambda w: (scales * w - target).square().sum() / 2,
            *(R.L1(0.1), torch.tensor([0.0, 1.0], dtype=dtype)),
            step_size=5e-19,
            max_iterations=150,
        )
    assert not result.converged


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_accuracy_does_not_depend_on_the_start(name):
    a, b = normal(12, 4), normal(12, seed=1)
    start = torch.full((4,), 1e9, dtype=torch.float64)
    result = SEPARABLE[name](lambda w: (a @ w - b).square().sum(), R.L1(0.0), start)
    assert result.converged
    torch.testing.assert_close(result.x, torch.linalg.pinv(a) @ b, atol=1e-5, rtol=0)


@both_precisions
def test_constraints_in_different_units_all_hold(dtype):
    truth = normal(20, seed=1) * (torch.arange(20) % 7 == 0)
    a = normal(14, 20) * torch.logspace(-4, 6, 14)[:, None]
    zero = torch.zeros(20, dtype=dtype)
    result = solvers.linearized_multipliers(R.L1(1.0), a.to(dtype), (a @ truth).to(dtype), zero)
    assert result.converged
    torch.testing.assert_close(result.x, truth.to(dtype), atol=1e-4, rtol=0)


def test_a_penalty_that_takes_one_step_makes_no_false_claim():
    scales, target = torch.tensor([[1e6, 1.0], [1.0, 1.0]]), torch.eye(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solvers.proximal_gradient(
            lambda w: (scales * w - target).square().sum() / 2,
            *(R.NuclearNorm(0.1), torch.zeros(2, 2)),
            max_iterations=200,
        )
    assert math.isclose(result.x[1, 1], 0.9, rel_tol=1e-3) == result.converged == (not caught)


def test_the_benchmark_counts(capsys):
    convergence.main(["--problems", "2", "--seed", "25"])
    assert "| proximal_gradient | all | 2 | 2 | 2 | 0 |" in capsys.readouterr().out
