import functools
from contextlib import nullcontext

import archive
import pytest
import torch
from oracles import normal
from runs import (
    ALL_MAKERS,
    assert_same_bits,
    feed,
    parameter,
    settle,
    snapshot,
    through_a_file,
    with_proximal,
    wrapped,
)
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox._prox.coupled import effort
from torch_hjprox.optim.checkpoint import FORMAT_VERSION

pytestmark = with_proximal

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


def started(make, dtype=torch.float32):
    optimizer = make([w := parameter(normal(4, 3), dtype)], 0.1, regularizer=5 * PENALTIES["sum"]())
    feed(optimizer, range(3))
    return w, optimizer


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("model_inside", [False, True])
@pytest.mark.parametrize("optimizer_inside", [False, True])
def test_saving_inside_or_outside_proximal_weights(make, dtype, model_inside, optimizer_inside):
    w, unbroken = started(make, dtype)
    saved = [through_a_file((w.detach(), unbroken.state_dict()))]
    with unbroken.proximal_weights():
        saved.append(through_a_file((w.detach(), unbroken.state_dict())))
    w, resumed = started(make, dtype)
    feed(resumed, [7])
    w.detach().copy_(saved[model_inside][0])
    resumed.load_state_dict(saved[optimizer_inside][1])
    for optimizer in (unbroken, resumed):
        feed(optimizer, range(3, 6))
    assert_same_bits(snapshot(resumed), snapshot(unbroken))


def test_sparse_weights_loaded_after_the_optimizer_are_refused(make):
    w, optimizer = started(make)
    with optimizer.proximal_weights():
        weights, state = through_a_file((w.detach(), optimizer.state_dict()))
    differ = not torch.equal(weights, w)
    optimizer.load_state_dict(state)
    w.detach().copy_(weights)
    with pytest.raises(RuntimeError, match="Load the model first") if differ else nullcontext():
        feed(optimizer, [3])


@pytest.mark.parametrize("penalty", [None, R.L1(1.0), R.GroupLasso(0.5) + R.L1(0.5)], ids=repr)
def test_a_checkpoint_made_with_other_penalties_leads_to_the_new_solution(make, penalty):
    first = make(
        [w := parameter(normal(2, 2))], 0.1, regularizer=PENALTIES["coupled"]() + R.L1(3.0)
    )
    feed(first, range(3))
    second, target = make([w], 0.1, regularizer=penalty), torch.tensor([[3.0, 0], [0, 0]])
    second.load_state_dict(first.state_dict())
    settle(second, lambda: (w - target).square().sum() / 2, 400)
    assert w.flatten().tolist() == pytest.approx([2 if penalty else 3, 0, 0, 0], abs=1e-3)


def test_a_hidden_first_step_makes_all_the_state_and_alters_nothing(make):
    ends, decay = [], 0.1
    if make is ALL_MAKERS[hj.Proximal]:  # its base takes that step, and Adam would count it
        make, decay = wrapped(functools.partial(torch.optim.SGD, momentum=0.9)), 0
    for hidden in (False, True):
        w = parameter(normal(4, 3), torch.bfloat16)
        groups = [
            {"params": [w], "regularizer": PENALTIES["sum"]()},
            {"params": [parameter([1.0])]},
        ]
        optimizer = make(groups, 0.1, weight_decay=decay)
        if hidden:
            state = get_optimizer_state_dict(
                torch.nn.ParameterList([w, *groups[1]["params"]]), optimizer
            )
        w.detach().mul_(2)
        feed(optimizer, range(3))
        ends.append(snapshot(optimizer))
    assert_same_bits(*ends)
    assert [set(s) for s in state["state"].values()] == [set(s) for s in ends[0]["state"].values()]


def test_each_released_format_still_opens(make, root, monkeypatch):
    """Each file holds a run at step 3, and its weights at step 6."""
    # Those weights come from inexact proxes, which only the same warm starts can repeat.
    monkeypatch.setattr(effort, "solve_chains_", lambda *_: False)
    paths = sorted((root / "tests/optim/checkpoints").glob("format*.pt"))
    assert [path.stem for path in paths] == [f"format{n + 1}" for n in range(FORMAT_VERSION)]
    if make is ALL_MAKERS[hj.Proximal]:  # it came after those were written
        paths = [root / "tests/optim/checkpoints/proximal.pt"]
    for path in paths:
        params, optimizer = archive.start(make)
        saved = torch.load(path, weights_only=True)[type(optimizer).__name__]
        for param, weights in zip(params, saved["weights"], strict=True):
            param.detach().copy_(weights)
        optimizer.load_state_dict(saved["optimizer"])
        if path == paths[-1]:
            assert_same_bits(optimizer.state_dict(), saved["optimizer"])
        feed(optimizer, range(3, 6))
        torch.testing.assert_close(
            [p.detach() for p in params], saved["later"], atol=1e-3, rtol=1e-2
        )
