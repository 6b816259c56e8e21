import math

import cvxpy as cp
import numpy as np
import oracles
import pytest
import torch
from oracles import decades, error, normal

import torch_hjprox as hj
from torch_hjprox import regularizers as R

VALUES_ONLY = hj.AdaptiveSampler()
samplers = pytest.mark.parametrize("sampler", [None, VALUES_ONLY], ids=["default", "values"])


def along_rows(x, scalar_prox):
    norms = x.norm(dim=1, keepdim=True)
    return x * scalar_prox(norms) / norms


@samplers
def test_a_zero_group_stays_zero(sampler):
    x = torch.tensor([[0, 0], [3, 4], [0.3, 0.4]])
    p = hj.prox(R.GroupLasso(1.0, dim=0), x, 1.0, sampler=sampler)
    torch.testing.assert_close(p, torch.tensor([[0, 0], [2.4, 3.2], [0, 0]]), rtol=1e-6, atol=0)


@samplers
def test_groups_need_not_be_contiguous(sampler):
    penalty = R.GroupLasso(1.0, groups=[[0, 2], [1]])
    p = hj.prox(penalty, torch.tensor([3.0, 10, 4, -7]), 1.0, sampler=sampler)
    torch.testing.assert_close(p, torch.tensor([2.4, 9, 3.2, -7]))


@pytest.mark.parametrize(
    ("penalty", "scalar_prox"),
    [
        (R.GroupLasso(0.3, dim=0), lambda r: oracles.soft(r, 0.12)),
        (R.GroupMCP(0.3, 2.5, dim=0), lambda r: oracles.firm(r, 0.4, 0.3, 2.5)),
        (R.Groupwise(torch.sqrt, 0.3, dim=0), lambda r: oracles.half(r, 0.12)),
        (R.Groupwise(lambda r: r > 0, dim=0), lambda r: torch.where(r**2 > 0.8, r, 0)),
    ],
    ids=["lasso", "mcp", "root", "count"],
)
@pytest.mark.parametrize("rows", [1, 1000, 2_000_000])
def test_rows_match_the_formula(penalty, scalar_prox, rows):
    x = normal(rows, 5) * decades(rows)[:, None]
    p, exact = hj.prox(penalty, x, 0.4, sampler=VALUES_ONLY), along_rows(x, scalar_prox)
    assert error(p, exact, x) <= 1e-5
    assert torch.equal(p == 0, exact == 0)


@pytest.mark.parametrize("dim", [0, 1, -1, (0, 2), (0, 1, 2), None], ids=str)
def test_slices_are_the_same_as_their_index_lists(dim):
    x = normal(3, 4, 5)
    kept = [d % 3 for d in np.atleast_1d(dim if dim is not None else []).astype(int)]
    index = torch.arange(60).view(3, 4, 5).movedim(kept, list(range(len(kept))))
    groups = index.reshape(math.prod(x.shape[d] for d in kept), -1)
    weights = torch.linspace(1, 0, len(groups) + 1, dtype=x.dtype)[:-1] * groups.shape[1] ** 0.5
    exact = x.flatten().clone()
    exact[groups] = along_rows(exact[groups], lambda r: oracles.soft(r, weights[:, None]))
    for layout in ({"dim": dim}, {"groups": groups}, {"groups": groups.tolist()}):
        penalty = R.GroupLasso(1.0, group_weights=weights, **layout)
        torch.testing.assert_close(hj.prox(penalty, x, 1.0), exact.view(x.shape))
        torch.testing.assert_close(penalty(x), weights @ x.flatten()[groups].norm(dim=1))


def test_a_group_of_weight_zero_is_free_even_of_a_constraint():
    ball = R.Groupwise(lambda r: torch.where(r <= 1, 0, math.inf), dim=0, group_weights=[1, 0])
    p = hj.prox(ball, torch.tensor([[3.0, 4], [3, 4]]), 1.0)
    torch.testing.assert_close(p, torch.tensor([[0.6, 0.8], [3, 4]]))
    assert ball(p) == 0


def test_a_function_may_push_a_zero_group_outwards():
    sphere = R.Groupwise(lambda r: (r - 2).abs(), 10.0, dim=0)
    p = hj.prox(sphere, torch.tensor([[0.0, 0], [0.6, 0.8]]), 1.0)
    torch.testing.assert_close(p.norm(dim=1), torch.tensor([2.0, 2]))


@samplers
def test_sparse_group_lasso_matches_cvxpy(sampler):
    x = normal(20, 6)
    p = hj.prox(R.GroupLasso(1.2, dim=0) + R.L1(0.4), x, 1.0, sampler=sampler)
    exact = oracles.cvxpy_prox(
        lambda y: 1.2 * cp.sum(cp.norm(y, axis=1)) + 0.4 * cp.sum(cp.abs(y)), x, 1.0
    )
    assert error(p, exact, x) <= 1e-5
    assert torch.equal(p == 0, exact.abs() < 1e-6)


def test_the_value_of_a_zero_group_has_a_finite_gradient():
    for penalty in (R.GroupLasso(1.0, dim=1), R.GroupLasso(1.0, groups=[[0, 2], [1, 3]])):
        x = torch.tensor([[3.0, 0], [4, 0]], requires_grad=True)
        penalty(x).backward()
        torch.testing.assert_close(x.grad, torch.tensor([[0.6, 0], [0.8, 0]]))


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"groups": [[0], [1, 812]]}, r"groups\[1\] holds index 812, but the tensor has 6 entries"),
        ({"groups": [[0], []]}, r"groups\[1\] is empty"),
        ({"groups": []}, "it is empty"),
        ({"groups": [[0, -1]]}, "count up from 0"),
        ({"groups": [[0, 1], [2, 1, 2]]}, r"groups\[1\] holds index 2 twice"),
        ({"groups": [0, 1]}, "list of lists"),
        ({"groups": [[0.5]]}, "integer indices"),
        ({"groups": torch.eye(6, dtype=torch.bool)}, "For a mask"),
        ({"groups": [[0]], "dim": 0}, "Pass only one"),
        ({"groups": [[0], [1]], "group_weights": [1]}, "one weight per group"),
        ({"dim": 0, "group_weights": [1, 1, 1]}, "one weight per group"),
        ({"dim": 0, "group_weights": [1, -1]}, r"group_weights\[1\] is -1"),
        ({"dim": 2}, r"the tensor has shape \(2, 3\)"),
        ({"dim": (1, -1)}, "twice"),
    ],
)
def test_bad_groups(layout, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hj.prox(R.GroupLasso(1.0, **layout), torch.ones(2, 3), 1.0)
