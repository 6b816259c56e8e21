import copy
import pickle

import oracles
import pytest
import torch
from oracles import normal

import torch_hjprox as hj
from torch_hjprox import regularizers as R

pytestmark = pytest.mark.any_device

VALUES_ONLY = hj.AdaptiveSampler()


def test_sums_and_multiples_have_the_summed_value():
    x = normal(4, 3)
    penalty = sum([2 * R.L1(0.5), (R.GroupLasso(1.0, dim=0) + R.L0(1.0)) * 3])
    torch.testing.assert_close(penalty(x), x.abs().sum() + 3 * x.norm(dim=1).sum() + 36)


@pytest.mark.parametrize("sampler", [None, VALUES_ONLY], ids=["default", "values"])
def test_a_new_strength_counts_from_the_next_call(sampler):
    x, inner, strength = normal(50), R.MCP(0.5), torch.tensor(1.0, dtype=torch.float64)
    penalty = strength * inner
    hj.prox(penalty, x, 1.0, sampler=sampler)
    inner.weight, inner.gamma = 0.3, 4.0
    strength *= 2
    p = hj.prox(penalty, x, 1.0, sampler=sampler)
    torch.testing.assert_close(p, oracles.firm(x, 2.0, 0.3, 4.0))
    inner.weight = 0
    assert torch.equal(hj.prox(penalty, x, 1.0, sampler=sampler), x)
    assert penalty(x) == 0


def test_bad_strengths_are_refused_when_set():
    penalty = R.L1(1.0)
    with pytest.raises(ValueError, match="at least 0"):
        penalty.weight = -1
    with pytest.raises(ValueError, match="at least 0"):
        _ = -2 * penalty
    assert penalty.weight == 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_is_independent(clone):
    x, penalty = normal(50), R.MCP(0.5)
    before = hj.prox(penalty, x, 1.0)
    twin = clone(penalty)
    penalty.weight = 0.1
    assert torch.equal(hj.prox(twin, x, 1.0), before)


def test_repr_shows_the_arguments():
    penalty = 2 * (R.GroupLasso(1e-3, dim=0) + R.Elementwise(torch.abs, 0.5))
    assert (
        repr(penalty) == "2 * (GroupLasso(weight=0.001, dim=0) + Elementwise(fn=abs, weight=0.5))"
    )


def test_subclassing_the_base_is_refused():
    class Mine(R.Regularizer):
        weight = 1.0

    with pytest.raises(NotImplementedError, match="Subclass a form"):
        hj.prox(Mine(), normal(2), 1.0)


EVERY_FORM = [
    R.MCP(0.5),
    R.GroupMCP(0.5, dim=0),
    R.OverlappingGroupLasso(0.5, [[0, 1, 2], [2, 3]]),
    R.LatentGroupLasso(0.5, [[0, 1, 2], [2, 3]]),
    R.TotalVariation(0.5, (0, 1), isotropic=True),
    R.Composed(R.L1(0.5), torch.ones(2, 12)),
    R.NuclearNorm(0.5),
    R.Blockwise(lambda block: block.abs().amax(-1), 0.5, dim=0),
    R.L1(0.5) + (lambda w: w.norm(dim=0).sum()),
]


@pytest.mark.parametrize("penalty", EVERY_FORM, ids=lambda penalty: type(penalty).__name__)
def test_scaling_a_penalty_is_scaling_the_step(penalty):
    x = normal(4, 3)
    torch.testing.assert_close(3 * penalty(x), (3 * penalty)(x))
    scaled, longer = hj.prox(3 * penalty, x, 0.2), hj.prox(copy.deepcopy(penalty), x, 0.6)
    assert oracles.error(scaled, longer, x) <= 1e-3


@pytest.mark.parametrize("penalty", EVERY_FORM, ids=lambda penalty: type(penalty).__name__)
def test_work_follows_the_input_and_not_the_default_device(penalty):
    x = normal(4, 3)
    wanted = hj.prox(penalty, x, 0.5, sampler=VALUES_ONLY), penalty(x)
    fresh = copy.deepcopy(penalty)
    with torch.device("meta"):
        found = hj.prox(fresh, x, 0.5, sampler=VALUES_ONLY), fresh(x)
    torch.testing.assert_close(found, wanted)


def test_a_first_use_in_inference_mode_does_not_spoil_later_ones():
    x, matrix = normal(4, 3).float(), normal(2, 4)
    penalty = R.Composed(R.L1(0.5), lambda w: matrix @ w) + R.GroupLasso(1.0, groups=[[0, 1], [1]])
    with torch.inference_mode():
        value = penalty(x)
    assert penalty(x.requires_grad_()) == value
    penalty(x).backward()
    assert x.grad.any()
