"""Every solver, on default settings, against CVXPY."""

import functools
import math

import cvxpy as cp
import oracles
import pytest
import torch
from oracles import normal, soft

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox import solvers

VALUES_ONLY = hj.AdaptiveSampler()
A = normal(30, 20) * torch.logspace(-0.5, 0.5, 20)
B = A @ (normal(20, seed=1) * (torch.arange(20) % 4 == 0)) + 0.3 * normal(30, seed=2)
ZERO = torch.zeros(20, dtype=torch.float64)
GROUPS = [list(range(i, i + 4)) for i in range(0, 17, 2)]


def loss(x):
    return (A.to(x) @ x - B.to(x)).square().sum() / 2


def lasso_solvers(scale=1.0):
    """Each solver as a function of x0, on one lasso with its objective scaled."""
    l1, half = R.L1(4.0 * scale), R.L1(2.0 * scale)

    def fit(x):
        return scale * loss(x)

    def squares(r):
        return scale * (r - B.to(r)).square().sum() / 2

    partial = functools.partial
    return {
        "proximal_point": partial(solvers.proximal_point, l1 + fit),
        "proximal_gradient": partial(solvers.proximal_gradient, fit, l1),
        "fista": partial(solvers.proximal_gradient, fit, l1, newton=False),
        "ista": partial(solvers.proximal_gradient, fit, l1, accelerated=False),
        "nag_gs": partial(solvers.nag_gs, fit, l1),
        "douglas_rachford": partial(solvers.douglas_rachford, fit, l1),
        "davis_yin": partial(solvers.davis_yin, fit, half, half),
        "fixed davis_yin": partial(solvers.davis_yin, fit, half, half, adaptive=False),
        "primal_dual": partial(solvers.primal_dual, l1, squares, A),
    }


every_solver = pytest.mark.parametrize("name", lasso_solvers())


@functools.cache
def optimum(formula=lambda x: 4 * cp.norm1(x)):
    return oracles.minimise(
        20, lambda x: cp.sum_squares(A.numpy() @ x - B.numpy()) / 2 + formula(x)
    )


def check(result, exact, least):
    assert result.converged
    assert result.objective == pytest.approx(least, rel=1e-6)
    torch.testing.assert_close(result.x, exact, atol=1e-4, rtol=0)
    assert torch.equal(result.x == 0, exact.abs() < 1e-6)


def test_latent_groups_inside_a_solver():
    groups = [list(range(i, i + 8)) for i in range(0, 13, 4)]
    pieces = cp.Variable((len(groups), 8))
    x = sum(torch.eye(20).numpy()[:, group] @ pieces[i] for i, group in enumerate(groups))
    objective = cp.sum_squares(A.numpy() @ x - B.numpy()) / 2 + 9 * cp.sum(cp.norm(pieces, axis=1))
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    result = solvers.proximal_gradient(loss, R.LatentGroupLasso(9.0, groups), ZERO)
    assert result.converged
    assert result.history[19] < 1.01 * least
    assert result.objective == pytest.approx(least, rel=1e-5)


def test_every_exported_solver_has_a_case():
    exported = {name for name in solvers.__all__ if name.islower()}
    assert exported - set(lasso_solvers()) == {"linearized_multipliers", "theory"}


@every_solver
@pytest.mark.parametrize(("scale", "sampler"), [(1, None), (1e-4, VALUES_ONLY), (1e4, VALUES_ONLY)])
def test_the_lasso_at_any_scale(name, scale, sampler):
    x0 = torch.ones_like(ZERO)
    result = lasso_solvers(scale)[name](x0, sampler=sampler)
    exact, least = optimum()
    check(result, exact, scale * least)
    assert (x0 == 1).all()
    assert len(result.history) == result.iterations
    assert result.history[-1] == result.objective


@every_solver
def test_float32_converges_and_stays_float32(name):
    result = lasso_solvers()[name](ZERO.float())
    assert result.converged
    torch.testing.assert_close(result.x, optimum()[0].float(), atol=1e-3, rtol=0)


@every_solver
def test_running_out_warns_unless_no_tolerance_was_asked(name):
    solve = lasso_solvers()[name]
    with pytest.warns(solvers.ConvergenceWarning, match="Raise max_iterations"):
        result = solve(ZERO, max_iterations=2)
    assert (result.converged, result.iterations) == (False, 2)
    assert solve(ZERO, max_iterations=3, tol=0).iterations == 3


@every_solver
def test_a_callback_sees_each_iterate_and_can_stop(name, capsys):
    seen = []
    solve = lasso_solvers()[name]
    result = solve(
        ZERO, callback=lambda r: seen.append(r.x) or torch.tensor(r.iterations) == 4, progress=True
    )
    assert result.iterations == len(seen) == 4
    assert not torch.equal(seen[0], seen[-1])
    assert "objective=" in capsys.readouterr().err


def groups_and_l1(x):
    return cp.norm1(x) + 6 * oracles.group_norms(x, GROUPS, [1] * len(GROUPS))


@pytest.mark.parametrize(
    "solve",
    [
        lambda f, g: solvers.davis_yin(loss, f, g, ZERO, sampler=(None, VALUES_ONLY), newton=False),
        lambda f, g: solvers.davis_yin(loss, g, f, ZERO, accelerated=False),
        lambda f, g: solvers.proximal_gradient(loss, f + g, ZERO),
        lambda f, g: solvers.nag_gs(loss, f + g, ZERO),
        lambda f, g: solvers.douglas_rachford(f + loss, g, ZERO),
    ],
)
def test_overlapping_groups(solve):
    check(solve(R.L1(1.0), R.OverlappingGroupLasso(6.0, GROUPS)), *optimum(groups_and_l1))


@pytest.mark.parametrize("order", [1, -1])
def test_a_constraint_holds_whichever_term_it_is(order):
    result = solvers.davis_yin(loss, *[R.L1(1.0), R.NonNegative()][::order], ZERO)
    check(result, *optimum(lambda x: cp.sum(x) + 1e4 * cp.sum(cp.neg(x))))


def test_a_loss_that_is_not_quadratic():
    labels = (B > 0).double()
    exact, least = oracles.minimise(
        20,
        lambda x: cp.sum(cp.logistic(A.numpy() @ x)) - (labels @ A).numpy() @ x + cp.norm1(x),
    )

    def logistic(x):
        return torch.nn.functional.binary_cross_entropy_with_logits(A @ x, labels, reduction="sum")

    for solve in (solvers.proximal_gradient, solvers.nag_gs):
        check(solve(logistic, R.L1(1.0), ZERO + 3), exact, least)


def test_basis_pursuit():
    wide, truth = normal(15, 40), normal(40, seed=1) * (torch.arange(40) % 14 == 0)
    result = solvers.linearized_multipliers(R.L1(1.0), wide, wide @ truth, torch.zeros(40).double())
    assert result.converged
    torch.testing.assert_close(result.x, truth, atol=1e-4, rtol=0)
    assert torch.equal(result.x == 0, truth == 0)


def test_primal_dual_passes_zeros_back_through_copies():
    index = torch.tensor(GROUPS)
    result = solvers.primal_dual(
        R.L1(1.0) + loss, R.GroupLasso(6.0, dim=0), lambda x: x[index], ZERO
    )
    check(result, *optimum(groups_and_l1))


def test_a_solution_where_everything_vanishes():
    result = solvers.proximal_gradient(lambda x: (A @ x).square().sum(), R.L1(0.0), ZERO + 1)
    assert result.converged
    assert result.x.norm() < 1e-5


def test_fixed_steps_follow_the_published_recursions():
    t, x0, options = 1e-3, normal(20, seed=3), {"tol": 0, "max_iterations": 8}

    def gradient(x):
        return A.T @ (A @ x - B)

    x, y, theta = x0, x0, 1
    for _ in range(8):
        before, x = x, soft(y - t * gradient(y), t)
        old, theta = theta, (1 + math.sqrt(1 + 4 * theta**2)) / 2
        y = x + (old - 1) / theta * (x - before)
    fista = solvers.proximal_gradient(loss, R.L1(1.0), x0, step_size=t, restart=False, **options)
    torch.testing.assert_close(fista.x, x)

    x, u = x0, 0 * B
    for _ in range(8):  # equation 23 of the HJ-Prox paper, but for its first step
        x = soft(x - t * A.T @ (u + 0.5 * (A @ x - B) * (x is not x0)), t)
        u = u + 0.5 * (A @ x - B)
    steps = {"step_size": t, "dual_step_size": 0.5}
    torch.testing.assert_close(
        solvers.linearized_multipliers(R.L1(1.0), A, B, x0, **steps, **options).x, x
    )


def test_monte_carlo_follows_its_schedules_to_near_the_solution():
    sampler = hj.MonteCarloSampler(solvers.theory.delta_schedule(1.0, power=0.5), 20_000)
    result = solvers.proximal_gradient(
        lambda x: (x - 3).square().sum() / 2,
        R.L1(1.0),
        torch.zeros(2),
        step_size=solvers.theory.step_schedule(1.0),
        accelerated=False,
        sampler=sampler,
        tol=0,
        max_iterations=20,
    )
    assert result.x.tolist() == pytest.approx([2, 2], abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solvers.proximal_gradient(loss, R.L1(1.0), ZERO, step_size=10.0), "overflowed"),
        (lambda: solvers.proximal_gradient(loss, R.L1(1.0), ZERO, step_size=0), "step_size must"),
        (lambda: solvers.proximal_gradient(lambda x: x, R.L1(1.0), ZERO), "one entry"),
        (lambda: solvers.nag_gs(lambda x: loss(x).item(), R.L1(1.0), ZERO), r"leave out \.item"),
        (lambda: solvers.nag_gs(lambda x: x.log().sum(), R.L1(1.0), ZERO), "-inf at x0"),
        (lambda: solvers.nag_gs(loss, R.L1(1.0), ZERO, alpha=0), "alpha must"),
        (lambda: solvers.proximal_point(R.L1(1.0), ZERO / 0), "x0 holds NaN"),
        (lambda: solvers.proximal_point(R.L1(1.0), ZERO, tol=-1), "tol must"),
        (lambda: solvers.proximal_point(R.L1(1.0), ZERO, max_iterations=0), "at least 1"),
        (lambda: solvers.proximal_point(R.L1(1.0), ZERO, callback=3), "callback must"),
        (lambda: solvers.douglas_rachford(loss, loss, ZERO, sampler=[None]), "one for each term"),
        (lambda: solvers.primal_dual(R.L1(1.0), R.L1(1.0), A.T, ZERO), "has 30 columns"),
        (lambda: solvers.linearized_multipliers(R.L1(1.0), A, B[:5], ZERO), "Reshape b"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
