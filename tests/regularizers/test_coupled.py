"""Overlapping groups, differences and other linear maps, against CVXPY."""

import csv
import math
from unittest import mock

import cvxpy as cp
import numpy as np
import oracles
import pytest
import scipy.optimize
import scipy.sparse
import torch
from oracles import cvxpy_prox, error, normal

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox._kernels.llvm import runtime
from torch_hjprox._prox.coupled import admm, effort, grid, overlaps, stencils
from torch_hjprox._prox.linear import bins

VALUES_ONLY = hj.AdaptiveSampler()
rng = np.random.default_rng(0)


def check(penalty, formula, x, step=1.0):
    p, exact = hj.prox(penalty, x, step, sampler=VALUES_ONLY), cvxpy_prox(formula, x, step)
    assert error(p, exact, x) <= 1e-4
    assert float(penalty(x)) == pytest.approx(formula(cp.Constant(x.numpy())).value)
    return p, exact


def check_zeros(p, exact):
    """CVXPY's zeros are not exact, so a narrow band of its values could be either."""
    assert (p[exact.abs() < 1e-9] == 0).all()
    assert (p[exact.abs() > 1e-5] != 0).all()
    assert 0 < (p == 0).sum() < p.numel()


def subtree(node, size):
    return [node, *subtree(2 * node + 1, size), *subtree(2 * node + 2, size)] if node < size else []


GROUPS = {
    "chain": ([list(range(i, i + 10)) for i in range(0, 291, 5)], 300, 1.5),
    "tree": ([subtree(node, 127) for node in range(127)], 127, 0.5),
    "random": ([rng.choice(200, rng.integers(2, 25), replace=False) for _ in range(60)], 200, 1.0),
}
each_kind = pytest.mark.parametrize(("groups", "size", "weight"), GROUPS.values(), ids=GROUPS)


@each_kind
@pytest.mark.parametrize("l1", [0, 0.2])
def test_overlapping_groups(groups, size, weight, l1):
    weights = np.linspace(0.5, 1.5, len(groups))
    penalty = R.OverlappingGroupLasso(weight, groups, weights) + R.L1(l1)

    def formula(y):
        return weight * oracles.group_norms(y, groups, weights) + l1 * cp.norm1(y)

    check_zeros(*check(penalty, formula, normal(size)))


def test_the_p53_pathways(data):
    with open(data("p53/expression.csv")) as file:
        genes = {gene: i for i, gene in enumerate(next(csv.reader(file))[1:])}
    lines = data("p53/pathways.gmt").read_text().splitlines()
    groups = [sorted({genes[g] for g in line.split("\t")[2:] if g in genes}) for line in lines]
    weights = [math.sqrt(len(group)) for group in groups]
    penalty = R.OverlappingGroupLasso(0.5, groups, weights)
    x = normal(len(genes))
    check_zeros(*check(penalty, lambda y: 0.5 * oracles.group_norms(y, groups, weights), x))


def test_rows_plus_columns():
    def formula(y):
        return 2 * cp.sum(cp.norm(y, axis=1)) + 2.5 * cp.sum(cp.norm(y, axis=0))

    x = normal(20, 15) * torch.linspace(0.3, 2, 15)
    check_zeros(*check(R.GroupLasso(2.0, dim=0) + R.GroupLasso(2.5, dim=1), formula, x))


def test_a_users_function_of_overlapping_groups():
    groups = GROUPS["chain"][0][:20]
    penalty = R.Groupwise(lambda r: r + 0.2 * r**2, 2.0, groups=groups)

    def formula(y):
        return 2 * sum(cp.norm(y[g]) + 0.2 * cp.sum_squares(y[g]) for g in groups)

    check_zeros(*check(penalty, formula, normal(110)))


def test_the_sum_of_norms_and_the_latent_norm_differ():
    x, groups = torch.tensor([0.0, 5, 0]), [[0, 1], [1, 2]]
    for form, middle in ((R.OverlappingGroupLasso, 3), (R.LatentGroupLasso, 4)):
        p = hj.prox(form(1.0, groups), x, 1.0, sampler=VALUES_ONLY)
        assert p.tolist() == pytest.approx([0, middle, 0], rel=1e-6, abs=0)


@each_kind
@pytest.mark.parametrize(("step", "l1"), [(2.0, 0), (1e-3, 0), (1.0, 0.3)])
def test_latent_groups(groups, size, weight, step, l1):
    x, weights = normal(size + 2), [0.6 * math.sqrt(len(group)) for group in groups]
    copies = scipy.sparse.eye(size + 2).tocsr()[np.concatenate(groups)]
    covered = torch.tensor(copies.sum(0).A1 > 0)
    pieces = np.split(np.arange(copies.shape[0]), np.cumsum([len(g) for g in groups])[:-1])

    def objective(u):
        y = copies.T @ u
        norms = oracles.group_norms(u, pieces, weights)
        return step * (norms + l1 * cp.norm1(y)) + cp.sum_squares(y - x.numpy()) / 2

    u, _ = oracles.minimise(copies.shape[0], objective)
    exact = torch.tensor(copies.T @ u.numpy()).where(covered, oracles.soft(x, step * l1))
    penalty = R.LatentGroupLasso(1.0, groups, weights)
    p = hj.prox(penalty + R.L1(l1), x, step, sampler=VALUES_ONLY)
    assert error(p, exact, x) <= 1e-4
    if step > 0.1:
        check_zeros(p, exact)
    least = sum(w * u[piece].norm() for w, piece in zip(weights, pieces, strict=True))
    assert penalty(exact) == pytest.approx(float(least), rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "dims", "isotropic", "order", "weight"),
    [
        ((400,), (0,), False, 1, 1.0),
        ((5, 30), (-1,), True, 1, 0.5),
        ((20, 24), (0, 1), False, 1, 0.4),
        ((20, 24), (0, 1), True, 1, 0.4),
        ((6, 7, 8), (0, 1, 2), False, 1, 0.3),
        ((6, 7, 8), (0, 1, 2), True, 1, 0.3),
        ((12, 13), (0, 1), True, 2, 0.3),
        ((256,), (0,), False, 3, 5.0),
    ],
    ids=str,
)
def test_total_variation(shape, dims, isotropic, order, weight):
    x, penalty = normal(*shape), R.TotalVariation(weight, dims, isotropic=isotropic, order=order)
    formula = oracles.total_variation(shape, dims, isotropic, order)
    exact = cvxpy_prox(lambda y: weight * formula(y), x.flatten(), 1.0).view(shape)
    p = hj.prox(penalty, x, 1.0, sampler=VALUES_ONLY)
    assert error(p, exact, x) <= 1e-4
    assert penalty(x) == pytest.approx(weight * formula(cp.Constant(x.flatten().numpy())).value)
    if order == 1 and not isotropic:
        check_zeros(p.diff(dim=dims[0]), exact.diff(dim=dims[0]))


def test_the_fused_lasso_with_a_constraint():
    x = normal(200) + torch.linspace(-2, 3, 200)
    p = hj.prox(R.TotalVariation(1.0) + R.L1(0.3) + R.Box(-1.0, 2.0), x, 1.0, sampler=VALUES_ONLY)
    exact = oracles.soft(cvxpy_prox(cp.tv, x, 1.0), 0.3).clamp(-1, 2)  # Friedman et al., 2007
    assert error(p, exact, x) <= 1e-4
    check_zeros(p, exact)
    assert p.min() == -1
    assert p.max() == 2


MATRIX = normal(30, 40, seed=1) * (normal(30, 40, seed=2) > 0.8)


@pytest.mark.parametrize(
    "operator",
    [
        MATRIX,
        MATRIX.numpy(),
        MATRIX.to_sparse(),
        scipy.sparse.csc_array(MATRIX.numpy()),
        lambda w: MATRIX.float() @ w.flatten(),
    ],
    ids=["dense", "numpy", "sparse", "scipy", "function"],
)
def test_composed(operator):
    def formula(y):
        return 0.3 * cp.norm1(MATRIX.numpy() @ cp.vec(y, "C"))

    check(R.Composed(R.L1(0.3), operator), formula, normal(8, 5))


def test_a_matrix_may_act_on_columns_and_a_function_may_add_a_constant():
    def formula(y):
        return cp.sum(cp.norm(MATRIX.numpy() @ y - 1, axis=1)) + cp.norm1(MATRIX.numpy() @ y)

    rows = R.Composed(R.GroupLasso(1.0, dim=0), lambda w: MATRIX @ w - 1)
    check(rows + R.Composed(R.L1(1.0), MATRIX), formula, normal(40, 3), 0.3)


def test_a_large_general_operator():
    matrix = scipy.sparse.random(1500, 1200, 0.003, random_state=0)
    check(R.Composed(R.L1(0.5), matrix), lambda y: 0.5 * cp.norm1(matrix @ y), normal(1200))


def test_a_constraint_on_differences_gives_isotonic_regression():
    x = normal(100) + torch.linspace(0, 3, 100)
    p = hj.prox(R.Composed(R.NonNegative(), torch.diff), x, 1.0)
    assert error(p, torch.tensor(scipy.optimize.isotonic_regression(x.numpy()).x), x) <= 1e-4
    assert (p.diff() >= 0).all()


def test_a_function_is_read_again_when_what_it_captures_changes():
    scale, x = torch.ones(5, dtype=torch.float64), normal(5)
    penalty = R.Composed(R.L1(0.2), lambda w: scale * w)
    hj.prox(penalty, x, 1.0)
    scale[2] = 3
    torch.testing.assert_close(hj.prox(penalty, x, 1.0), oracles.soft(x, 0.2 * scale))


def test_a_nonconvex_term_ends_at_a_stationary_point():
    x = torch.tensor([0.1, -0.1, 0.0, 5.1, 4.9, 5.0], dtype=torch.float64)
    p = hj.prox(R.Composed(R.MCP(0.5), torch.diff), x, 1.0)
    torch.testing.assert_close(p, torch.tensor([0.0, 0, 0, 5, 5, 5]).double(), atol=1e-4, rtol=0)


def test_a_missed_tolerance_warns():
    impossible = R.Box(0.0, 1.0) + R.Composed(R.Box(2.0, 3.0), torch.diff)
    with pytest.warns(hj.InaccurateProxWarning, match="constraints can all hold"):
        hj.prox(impossible, normal(4), 1.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_lower_precisions_and_a_dimension_too_short_to_differ(dtype):
    p = hj.prox(R.TotalVariation(1.0, (0, 1)), torch.tensor([[0, 3]], dtype=dtype), 1.0)
    assert torch.equal(p, torch.tensor([[1, 2]], dtype=dtype))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: R.Composed(R.L1(1.0), torch.ones(3, 5)), r"5 columns, but .* shape \(2, 3\)"),
        (lambda: R.Composed(R.L1(1.0), torch.ones(6)), "real matrix"),
        (lambda: R.Composed(R.L1(1.0), "diff"), "a matrix or a function"),
        (lambda: R.Composed(R.L1(1.0), torch.full((1, 6), math.nan)), "NaN or inf"),
        (lambda: R.Composed(R.L1(1.0), torch.relu), "must be a linear function"),
        (lambda: R.Composed(R.L1(1.0), lambda w: w.clamp(-50, 50)), "must be a linear function"),
        (lambda: R.Composed(R.L1(1.0), lambda w: np.diff(w.numpy())), "written in torch"),
        (lambda: R.Composed(R.GroupLasso(1.0, dim=1), torch.flatten), "dim holds 1"),
        (lambda: R.TotalVariation(1.0, dims=(2,)), "dims holds 2"),
        (lambda: R.TotalVariation(1.0, dims=()), "dims is empty"),
        (lambda: R.TotalVariation(1.0, order=0), "order must be at least 1"),
        (lambda: R.LatentGroupLasso(1.0, [[0, 1], [1, 6]]), "holds index 6"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hj.prox(make(), torch.ones(2, 3), 1.0)


def test_a_matrix_with_no_rows_penalises_nothing():
    x, penalty = normal(3), R.Composed(R.L1(1.0), torch.ones(0, 3))
    assert penalty(x) == 0
    assert torch.equal(hj.prox(penalty, x, 1.0), x)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(("shape", "dims"), [((9, 13), (0, 1)), ((3, 2, 5, 4), (3, 0, 2))])
@pytest.mark.parametrize("most_steps", [4000, 0], ids=["finishes", "hands over"])
def test_the_head_start_on_a_grid(shape, dims, isotropic, most_steps, monkeypatch):
    monkeypatch.setattr(grid, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(admm, "_MOST_GRID_STEPS", most_steps)
    monkeypatch.setattr(admm, "Grid", started := mock.Mock(wraps=grid.Grid))
    x, penalty = normal(*shape), R.TotalVariation(0.2, dims, isotropic=isotropic)
    exact = cvxpy_prox(oracles.total_variation(shape, dims, isotropic), x.flatten(), 0.3).view(
        shape
    )
    assert error(hj.prox(penalty, x, 1.5, sampler=hj.AdaptiveSampler()), exact, x) <= 1e-4
    assert started.called


@pytest.mark.parametrize("fused", [False, True])
def test_differences_of_mixed_orders(fused, monkeypatch):
    monkeypatch.setattr(stencils, "_FEWEST_ENTRIES", 0 if fused else math.inf)
    monkeypatch.setattr(admm, "Stencils", started := mock.Mock(wraps=stencils.Stencils))
    x = normal(4, 3, 7) + torch.linspace(-1, 2, 7)
    first, second = (
        oracles.total_variation(x.shape, d, False, k) for d, k in (([1, 2], 1), ([2], 2))
    )
    exact = cvxpy_prox(lambda y: first(y) + 2 * second(y) + cp.norm1(y), x.flatten(), 0.2)

    def penalty(w):
        slopes = (w[:, :-1] - w[:, 1:]).abs().sum() + w.diff().abs().sum()
        return slopes + 2 * w.diff(n=2).abs().sum() + w.abs().sum()

    p = hj.prox(penalty, x, 0.2).flatten()
    assert error(p, exact, x.flatten()) <= 1e-4
    assert started.called == fused
    check_zeros(p, exact)


@pytest.mark.parametrize("kind", ["chain", "random"])
def test_training_on_many_copies_goes_on_from_a_dual_kept_by_group(kind, monkeypatch):
    monkeypatch.setattr(bins, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(overlaps, "_FEWEST_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(runtime, "_openmp", lambda: None)  # whose threads spin on a busy machine
    monkeypatch.setattr(effort, "_is_remote", lambda x: True)  # so that it takes dual steps
    groups, size, weight = GROUPS[kind]
    x, weights = normal(size), np.linspace(0.5, 1.5, len(groups))
    exact = cvxpy_prox(
        lambda y: weight * oracles.group_norms(y, groups, weights) + 0.2 * cp.norm1(y), x, 1.0
    )
    w = torch.nn.Parameter(x.clone())
    penalty = R.OverlappingGroupLasso(weight, groups, weights) + R.L1(0.2)
    optimizer = hj.HJProxSGD([w], 0.5, regularizer=penalty)

    def train(steps):
        for _ in range(steps):
            w.grad = w.detach() - x
            optimizer.step()
        return error(w.detach(), exact, x)

    with mock.patch.object(overlaps.Overlaps, "of", return_value=None):  # as a GPU keeps it
        before = train(15)
    assert train(1) < before
    assert optimizer.state[w]["warm"]["1.dual"] is None
    assert train(60) <= 1e-3
    assert (w[exact.abs() < 1e-9] == 0).all()
