import math

import cvxpy as cp
import oracles
import pytest
import torch
from oracles import error, normal

import torch_hjprox as hj
from torch_hjprox import regularizers as R

VALUES_ONLY = hj.AdaptiveSampler()
LEFT, RIGHT = (torch.linalg.qr(normal(n, 4, seed=n))[0] for n in (6, 18))
SINGULAR = torch.tensor([5.0, 2.0, 0.9, 0.1], dtype=torch.float64)


@pytest.mark.parametrize("shape", [(6, 18), (6, 2, 3, 3)])
@pytest.mark.parametrize(
    ("penalty", "shrunk"),
    [
        (R.NuclearNorm(1.0), [4, 1, 0, 0]),
        (R.Spectral(lambda s: s > 1e-9), [5, 2, 0, 0]),
        (R.Spectral(lambda s: torch.where(s <= 1, 0, math.inf)), [1, 1, 0.9, 0.1]),
    ],
    ids=["nuclear", "rank", "ball"],
)
def test_singular_values_are_replaced_by_their_prox(penalty, shrunk, shape):
    x = (LEFT * SINGULAR @ RIGHT.T).view(shape)
    exact = (LEFT * torch.tensor(shrunk, dtype=x.dtype) @ RIGHT.T).view(shape)
    p = hj.prox(penalty, x, 1.0, sampler=VALUES_ONLY)
    assert error(p, exact, x) <= 1e-8
    assert penalty(p) < math.inf


def test_a_matrix_that_vanishes_is_exactly_zero():
    assert not hj.prox(R.NuclearNorm(9.0), normal(4, 5).float(), 1.0).any()


def test_with_rows_and_columns_it_matches_cvxpy():
    def formula(y):
        return cp.normNuc(y) + cp.sum(cp.norm(y, axis=1)) + 0.5 * cp.sum(cp.norm(y, axis=0))

    x = normal(8, 5)
    penalty = R.NuclearNorm(1.0) + R.GroupLasso(1.0, dim=0) + R.GroupLasso(0.5, dim=1)
    p = hj.prox(penalty, x, 0.8, sampler=VALUES_ONLY)
    assert error(p, oracles.cvxpy_prox(formula, x, 0.8), x) <= 1e-4


def test_a_vector_is_refused():
    with pytest.raises(ValueError, match="not on biases"):
        hj.prox(R.NuclearNorm(1.0), normal(4), 1.0)
