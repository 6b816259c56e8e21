"""What torch, and the code around it, expects of any optimizer."""

import pytest
import torch
from oracles import normal
from runs import assert_same_bits, descend, every_optimizer, feed, parameter, snapshot

import torch_hjprox as hj
from torch_hjprox import regularizers as R

pytestmark = every_optimizer


def two_terms():
    return R.L1(0.3) + R.GroupLasso(0.3, dim=0)


def test_a_rate_of_zero_moves_nothing(make):
    w = parameter(normal(4, 3))
    optimizer = make([w], 0.1, regularizer=two_terms())
    for step, lr in enumerate([0, 0.1, 0, 0.1]):
        before, optimizer.param_groups[0]["lr"] = w.detach().clone(), lr
        feed(optimizer, [step])
        assert torch.equal(w, before) == (lr == 0)
        tensors = [v for v in optimizer.state[w].values() if isinstance(v, torch.Tensor)]
        assert all(v.isfinite().all() for v in [w, *tensors])


def test_one_cycle_changes_the_momentum_and_that_counts(make):
    ends = []
    for cycle_momentum in (True, False):
        w = parameter(normal(4))
        optimizer = make([w], 0.1, regularizer=R.L1(0.01))
        scheduler = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, 0.05, total_steps=10, base_momentum=0.5, cycle_momentum=cycle_momentum
        )
        descend(optimizer, lambda w=w: (w - 3).square().sum(), 10, scheduler)
        ends.append(w.detach())
    assert not torch.allclose(*ends)


def test_the_closure_is_called_once_with_gradients_on(make):
    w, losses = parameter([1.0]), []

    def closure():
        losses.append(w.square().sum())
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert make([w], 0.1, regularizer=R.L1(0.1)).step(closure) is losses[0]
    assert len(losses) == 1
    assert w < 1


def test_no_gradient_means_no_step_but_a_zero_gradient_shrinks(make):
    w = parameter([1.0, -1.0])
    optimizer = make([w], 0.1, regularizer=R.L1(1.0))
    optimizer.step()
    assert w.tolist() == [1, -1]
    w.grad = torch.zeros_like(w)
    optimizer.step()
    assert (w.abs() < 1).all()


@pytest.mark.parametrize("sampler", [hj.AdaptiveSampler(), hj.MonteCarloSampler(1.0, 200)])
def test_replicas_agree_whatever_their_global_seed(make, sampler):
    ends = []
    for seed in (0, 1):
        w = parameter(normal(2, 2))
        optimizer = make([w], 0.1, regularizer=two_terms(), sampler=sampler)
        before = torch.manual_seed(seed).get_state()
        feed(optimizer, range(4))
        assert torch.equal(torch.get_rng_state(), before)
        ends.append(snapshot(optimizer))
    assert_same_bits(*ends)


def test_penalties_of_the_group_and_of_register_add_up(make):
    a, b, c = (parameter([1.0, -2.0]) for _ in range(3))
    optimizer = make([{"params": [a, b], "regularizer": R.L1(0.25)}, {"params": [c]}], 0.1)
    optimizer.register(b, R.L1(0.5))
    for _ in range(3):
        optimizer.register([c], R.L1(0.25))
    assert optimizer.penalty() == 3 * (0.25 + 0.75 + 0.75)
    feed(optimizer, range(3))
    assert torch.equal(b, c)
    assert not torch.equal(a, b)


def test_a_new_strength_counts_from_the_next_step(make):
    w, penalty = parameter([1.0]), R.MCP(0.0)
    optimizer = make([w], 0.1, regularizer=penalty)
    descend(optimizer, lambda: 0 * w.sum(), 2)
    assert w == 1
    penalty.weight = 1.0
    descend(optimizer, lambda: 0 * w.sum(), 1)
    assert w < 1


def test_proximal_weights_are_lent_and_finalize_keeps_them(make):
    w = parameter(normal(8, 3) / 10)
    optimizer = make([w], 0.1, regularizer=4 * two_terms())
    feed(optimizer, range(5))
    before = snapshot(optimizer)
    with pytest.raises(KeyError), optimizer.proximal_weights():  # noqa: PT012
        with optimizer.proximal_weights():
            sparse = w.detach().clone()
        assert torch.equal(w, sparse)
        raise KeyError
    assert_same_bits(snapshot(optimizer), before)
    assert (sparse == 0).any()
    optimizer.finalize()
    assert torch.equal(w, sparse)


@pytest.mark.parametrize("action", ["step", "state_dict", "finalize"])
def test_what_would_corrupt_the_run_is_refused_inside_proximal_weights(make, action):
    optimizer = make([parameter([1.0])], 0.1)
    with optimizer.proximal_weights(), pytest.raises(RuntimeError, match="Leave the block"):
        getattr(optimizer, action)()


@pytest.mark.parametrize(
    ("params", "penalty", "message"),
    [
        (lambda model: model.weight.data, R.L1(1.0), "does not update"),
        (lambda model: model, R.L1(1.0), "layer.weight"),
        (lambda model: [], R.L1(1.0), "nothing would be penalised"),
        (lambda model: model.weight, 0.1, "regularizer must be"),
        (lambda model: model.parameters(), R.GroupLasso(1.0, dim=1), "In parameter bias"),
        (lambda model: model.weight, R.Elementwise(torch.sqrt), "returned NaN"),
    ],
)
def test_a_bad_registration_changes_nothing(make, params, penalty, message):
    model = torch.nn.Linear(3, 2)
    optimizer = make(model.named_parameters(), 0.1)
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.register(params(model), penalty)
    assert optimizer.penalty() == 0


@pytest.mark.parametrize(
    "setting", [{"lr": -1.0}, {"lr": float("nan")}, {"weight_decay": -1.0}, {"sampler": "values"}]
)
def test_bad_settings_are_refused_before_anything_changes(make, setting):
    optimizer, message = make([{"params": [parameter([1.0])]} for _ in range(2)], 0.1), "must be"
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.add_param_group({"params": [parameter([1.0])], **setting})
    assert len(optimizer.param_groups) == 2
    feed(optimizer, [0])
    before = snapshot(optimizer)
    optimizer.param_groups[1].update(setting)
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.step()
    assert_same_bits(snapshot(optimizer), before)
