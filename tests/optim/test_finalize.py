"""`finalize` gives the structure that the penalty promises, and leaves other weights alone."""

import functools

import cvxpy as cp
import oracles
import pytest
import torch
from cases import pairwise
from oracles import normal
from runs import (
    ALL_MAKERS,
    MAKERS,
    assert_same_bits,
    descend,
    every_optimizer,
    feed,
    parameter,
    settle,
    snapshot,
    with_proximal,
)

import torch_hjprox as hj
from torch_hjprox import regularizers as R


def picture(side):
    image = torch.zeros(side, side, dtype=torch.float64)
    image[side // 8 : side // 2, side // 8 : side // 2] = 1
    image[side // 2 : 7 * side // 8, side // 3 : 3 * side // 4] = 0.5
    return image + 0.2 * normal(side, side)


def equal_neighbours(w, tol=0.0):
    return torch.cat([w.diff(dim=dim).flatten().abs() <= tol for dim in (0, 1)])


@functools.cache
def denoised(side, l1):
    """CVXPY's answer. L1 beside total variation only soft-thresholds it (Friedman et al., 2007)."""
    variation = oracles.total_variation((side, side), (0, 1))
    flat = oracles.cvxpy_prox(variation, picture(side).flatten(), 0.3).view(side, side)
    return oracles.soft(flat, l1)


@pairwise(make=ALL_MAKERS, l1=[0.0, 0.1], train={"decaying": settle, "constant": descend})
def test_total_variation_ends_with_the_minimisers_flat_regions(make, l1, train):
    y, exact = picture(40).float(), denoised(40, l1)
    w = parameter(y, torch.float32)
    optimizer = make([w], 0.1, regularizer=R.TotalVariation(0.3, (0, 1)) + R.L1(l1))
    if train is descend and isinstance(optimizer, hj.HJProxAdam):
        optimizer.param_groups[0]["lr"] = 0.01  # at a constant rate, Adam ends within about that
    train(optimizer, lambda: (w - y).square().sum() / 2, 400)
    optimizer.finalize()
    assert (equal_neighbours(w) == equal_neighbours(exact, 1e-6)).float().mean() >= 0.97
    assert ((w == 0) == (exact == 0)).float().mean() >= 0.99
    assert oracles.error(w.detach(), exact, y) <= 0.01


@every_optimizer
def test_a_large_tensor_trains_to_the_minimiser(make):
    """Above 32,768 entries a step takes one dual step. Independent copies make an exact answer."""
    tile, copies = picture(40), 21
    y, exact = tile.float().repeat(copies, 1, 1), denoised(40, 0.0).repeat(copies, 1, 1)
    w = parameter(y, torch.float32)
    optimizer = make([w], 0.1, regularizer=R.TotalVariation(0.3, (1, 2)))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    descend(optimizer, lambda: (w - y).square().sum() / 2, 500, scheduler)
    assert oracles.error(w.detach(), exact, y) <= 0.01
    optimizer.finalize()
    assert oracles.error(w.detach(), exact, y) <= 0.005
    assert (equal_neighbours(w[7]) == equal_neighbours(exact[7], 1e-6)).float().mean() >= 0.97


@every_optimizer
def test_large_overlapping_groups_train_to_the_minimiser(make):
    chain, tile = torch.arange(60).unfold(0, 10, 5), normal(60) * (torch.arange(60) // 15 % 2 + 0.2)
    exact = oracles.cvxpy_prox(lambda w: cp.sum(cp.norm(w[chain.numpy()], axis=1)), tile, 0.8)
    y, exact = tile.float().repeat(600), exact.repeat(600)
    groups = (chain + 60 * torch.arange(600)[:, None, None]).flatten(0, 1)
    w = parameter(y, torch.float32)
    optimizer = make([w], 0.2, regularizer=R.OverlappingGroupLasso(0.8, groups))
    settle(optimizer, lambda: (w - y).square().sum() / 2, 300)
    assert oracles.error(w.detach(), exact, y) <= 1e-3
    assert torch.equal(w == 0, exact.abs() < 1e-6)
    assert (w == 0).any()


def simplex(size):
    return R.NonNegative() + R.Composed(R.Box(1, 1), torch.ones(1, size))


@pairwise(make=MAKERS, size=[20, 2000], dtype=[torch.float32, torch.float64])
def test_a_simplex_is_met_to_rounding(make, size, dtype):
    y = normal(size) / 3
    ranked = y.sort(descending=True).values
    exact = (y - ((ranked.cumsum(0) - 1) / torch.arange(1, size + 1)).max()).relu()
    w = parameter(torch.full((size,), 1 / size), dtype)
    settle(make([w], 0.1, regularizer=simplex(size)), lambda: (w - y).square().sum() / 2, 200)
    assert w.min() == 0
    assert abs(w.detach().double().sum() - 1) <= 64 * torch.finfo(dtype).eps
    assert oracles.error(w.detach(), exact, y) <= 0.02


@with_proximal
def test_an_ordering_and_a_ball_hold(make):
    y = torch.linspace(0, 2, 600).double() + normal(600) / 2
    rising, ball = parameter(y, torch.float32), parameter(y)
    optimizer = make([rising, ball], 0.1)
    optimizer.register(rising, R.Composed(R.NonNegative(), torch.diff))
    optimizer.register(ball, R.L1(0.1) + R.Groupwise(lambda n: torch.where(n <= 5, 0, torch.inf)))
    descend(optimizer, lambda: (rising - y).square().sum() / 2 + (ball - y).square().sum() / 2, 60)
    optimizer.finalize()
    assert rising.diff().min() >= 0
    assert ball.norm() <= 5 + 1e-12


def test_constraints_that_cannot_all_hold_warn_and_can_be_made_to_change_nothing():
    w = parameter(normal(5))
    optimizer = hj.HJProxSGD([w], 0.1, regularizer=simplex(5) + R.Box(0.5, 1))
    feed(optimizer, range(2))
    before = snapshot(optimizer)
    with pytest.raises(hj.InaccurateProxWarning, match="can all hold"):
        optimizer.finalize()
    assert_same_bits(snapshot(optimizer), before)


PENALTIES = {
    "none": lambda: None,
    "sparse groups": lambda: R.L1(1.0) + R.GroupLasso(1.0, dim=0),
    "total variation": lambda: R.L1(1.0) + R.TotalVariation(1.0),
}


def started(make, penalty, dtype=torch.float32):
    optimizer = make([w := parameter(normal(6, 5) / 4, dtype)], 0.1, regularizer=penalty())
    feed(optimizer, range(5))
    return w, optimizer


@with_proximal
@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("when", ["outside", "before the block", "inside the block"])
def test_weights_loaded_by_hand_stay(make, penalty, dtype, when):
    w, optimizer = started(make, penalty, dtype)
    best = normal(6, 5, seed=9).to(dtype)
    if when != "inside the block":
        w.data.copy_(best)  # which autograd's version counter does not see
    if when == "outside":
        optimizer.finalize()
    else:
        with optimizer.proximal_weights():
            assert torch.equal(w, best) == (when == "before the block")
            w.data.copy_(best)
            optimizer.finalize()
    assert torch.equal(w, best)


@every_optimizer
@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
def test_training_goes_on_from_weights_loaded_by_hand(make, penalty):
    w, optimizer = started(make, penalty)
    w.data.add_(10)
    feed(optimizer, range(3))
    optimizer.finalize()
    assert w.min() > 8


@with_proximal
@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_it_gives_the_same_twice_inside_the_block_and_after_a_reload(make, penalty, dtype):
    w, optimizer = started(make, penalty, dtype)
    reloaded = make([copy := parameter(w.detach(), dtype)], 0.1, regularizer=penalty())
    reloaded.load_state_dict(optimizer.state_dict())
    optimizer.finalize()
    once = w.detach().clone()
    optimizer.finalize()
    with reloaded.proximal_weights():
        reloaded.finalize()
    assert_same_bits([w.detach(), copy.detach()], [once, once])


def graph_variation(w):
    index = torch.arange(w.numel()).view(w.shape)
    heads = torch.cat([index[1:].flatten(), index[:, 1:].flatten()])
    tails = torch.cat([index[:-1].flatten(), index[:, :-1].flatten()])
    return (w.flatten()[heads] - w.flatten()[tails]).abs().sum()


def filtered_variation(w):
    edge = w.new_tensor([0.7, -0.7])
    filters = edge.view(1, 1, 1, 2), edge.view(1, 1, 2, 1)
    return sum(torch.conv2d(w[None, None], each).abs().sum() for each in filters) / 0.7


def transposed_variation(w):
    return w.diff(dim=0).abs().sum() + w.T.diff(dim=0).abs().sum()


@pytest.mark.parametrize("variation", [graph_variation, filtered_variation, transposed_variation])
def test_flat_regions_are_exact_however_the_differences_are_written(variation):
    w, exact = parameter(y := picture(16)), denoised(16, 0.0)
    optimizer = hj.HJProxAdam([w], 0.1, regularizer=lambda w: 0.3 * variation(w))
    settle(optimizer, lambda: (w - y).square().sum() / 2, 200)
    assert (equal_neighbours(w) == equal_neighbours(exact, 1e-6)).float().mean() >= 0.97
    assert oracles.error(w.detach(), exact, y) <= 0.01


@every_optimizer
def test_clamping_after_the_last_step_is_kept_and_says_what_it_costs(make):
    w, optimizer = started(make, lambda: R.TotalVariation(0.1))
    largest = w.data.clamp_(max=0.1) == 0.1
    with pytest.warns(hj.InaccurateProxWarning, match="add R.Box"):
        optimizer.finalize()
    assert (w[largest] == 0.1).all()


@every_optimizer
def test_a_frozen_parameter_with_no_penalty_stays(make):
    w, optimizer = started(make, lambda: None)
    w.requires_grad_(False).grad = None
    before = w.clone()
    with optimizer.proximal_weights():
        assert torch.equal(w, before)
    optimizer.finalize()
    assert torch.equal(w, before)
