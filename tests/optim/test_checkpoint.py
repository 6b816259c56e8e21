import pytest
import torch
from oracles import normal
from runs import assert_same_bits, every_optimizer, feed, parameter, snapshot, through_a_file

import torch_hjprox as hj
from torch_hjprox import regularizers as R

pytestmark = every_optimizer

PENALTIES = {
    "lambda": lambda: R.Elementwise(lambda w: w.abs().sqrt(), 0.1),
    "sum": lambda: R.L1(0.2) + R.GroupLasso(0.2, dim=0),
    "coupled": lambda: R.TotalVariation(0.1, (0, 1)) + (lambda w: w.flatten()[:3].norm()),
}


@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize(
    ("shape", "sampler"),
    [((4, 3), None), ((200, 200), None), ((2, 2), hj.MonteCarloSampler(1.0, 200))],
    ids=["tiny", "large", "sampled"],
)
def test_a_resumed_run_ends_on_the_same_bits(make, penalty, shape, sampler):
    def start(weights):
        return make(
            [parameter(weights, torch.float32)], 0.1, regularizer=penalty(), sampler=sampler
        )

    unbroken = start(normal(*shape))
    feed(unbroken, range(3))
    weights, state = through_a_file([snapshot(unbroken)["params"][0], unbroken.state_dict()])
    feed(unbroken, range(3, 6))

    resumed = start(weights)
    resumed.load_state_dict(state)
    feed(resumed, range(3, 6))
    assert_same_bits(snapshot(resumed), snapshot(unbroken))


def test_loading_shares_no_memory_and_keeps_the_penalty(make):
    first, second = (make([parameter(normal(3))], 0.1, regularizer=R.L1(w)) for w in (0.1, 2.0))
    feed(first, range(2))
    before = snapshot(first)
    second.load_state_dict(first.state_dict())
    feed(second, range(2))
    assert_same_bits(snapshot(first), before)
    assert second.param_groups[0]["regularizer"].weight == 2


def other_shape(make, state):
    optimizer = make([parameter(normal(4))], 0.1)
    feed(optimizer, [0])
    return optimizer.state_dict()


def newer_format(make, state):
    state["param_groups"][0]["format_version"] += 1
    return state


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (other_shape, "from another model"),
        (newer_format, "Upgrade torch_hjprox"),
        (lambda make, _: make([parameter(0), parameter(0)], 0.1).state_dict(), "groups hold"),
        (lambda *_: torch.optim.SGD([parameter(0)]).state_dict(), "another kind of optimizer"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_whole(make, spoil, message):
    optimizer = make([parameter(normal(3))], 0.1, regularizer=R.L1(0.1))
    feed(optimizer, range(2))
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(spoil(make, through_a_file(optimizer.state_dict())))
    assert_same_bits(snapshot(optimizer), before)
