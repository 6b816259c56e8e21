"""Adam's steps can be huge where gradients are tiny. The penalty must not follow them."""

import cvxpy as cp
import oracles
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import normal
from runs import MAKERS, descend, every_optimizer, parameter, settle

import torch_hjprox as hj
from torch_hjprox import regularizers as R

pytestmark = pytest.mark.any_device
both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def unit_rows(w):
    return (w.norm(dim=1) - 1).square().sum()


def within(norm):
    return torch.where(norm <= 10, 0, torch.inf)


@both_precisions
def test_a_group_penalty_that_pushes_outward_moves_by_about_the_rate(dtype):
    w = parameter([[0.3, 0.4]], dtype)
    w.grad = torch.tensor([[0.0, 1.0]], dtype=dtype)
    hj.HJProxAdam([w], 1e-3, regularizer=unit_rows).step()
    assert 0.3 < w[0, 0] < 0.303
    assert abs(w[0, 1] - 0.4) < 0.003


@both_precisions
@pytest.mark.parametrize(
    "penalty",
    [R.L1(1e-4), R.GroupLasso(1e-4), R.MCP(1e-4), R.ElasticNet(1e-4, 1e-3), R.LogSum(1e-4, 0.1)],
    ids=repr,
)
def test_with_no_gradient_yet_a_step_is_as_with_the_penalty_in_the_loss(penalty, dtype):
    ours, theirs = parameter([1.0, 5.0], dtype), parameter([1.0, 5.0], dtype)
    descend(hj.HJProxAdam([ours], 1e-3, regularizer=penalty), lambda: 0 * ours.sum(), 3)
    descend(torch.optim.Adam([theirs], 1e-3), lambda: penalty(theirs), 3)
    torch.testing.assert_close(ours, theirs, atol=1e-3 if "Log" in repr(penalty) else 1e-5, rtol=0)


PENALTIES = {
    "L1": lambda a: R.L1(a),
    "L0": lambda a: R.L0(a),
    "root": lambda a: R.Lq(a),
    "MCP": lambda a: a * R.MCP(0.5),
    "two wells": lambda a: R.Elementwise(lambda w: (w.abs() - 1).abs(), a),
    "weighted": lambda a: lambda w: a * (torch.arange(3.0) * w.abs()).sum(),
    "L1 in a box": lambda a: R.L1(a) + R.Box(-10, 10),
    "rows": lambda a: R.GroupLasso(a, dim=0),
    "MCP of rows": lambda a: a * R.GroupMCP(0.5, dim=0),
    "unit rows": lambda a: lambda w: a * unit_rows(w),
    "rows in a ball": lambda a: R.Groupwise(lambda n: n + within(n), a, dim=0),
    "sparse groups": lambda a: R.L1(a) + R.GroupLasso(a, dim=0),
    "sparse unit rows": lambda a: R.L1(a) + (lambda w: a * unit_rows(w)),
    "overlap": lambda a: R.OverlappingGroupLasso(a, [[0, 1, 2, 3], [3, 4, 9]]),
    "latent": lambda a: R.LatentGroupLasso(a, [[0, 1, 2, 3], [3, 4, 9]]),
    "TV": lambda a: R.TotalVariation(a, (0, 1)),
    "TV in a ball": lambda a: R.TotalVariation(a) + R.Groupwise(within),
    "nuclear": lambda a: R.NuclearNorm(a),
    "blocks": lambda a: R.Blockwise(lambda row: row.abs().amax(-1), a, dim=0),
}


@pytest.mark.parametrize("name", PENALTIES)
@settings(max_examples=5)
@given(
    strength=st.sampled_from([1e-4, 1e-2, 1.0]),
    size=st.sampled_from([0.0, 1e-12, 1e-4, 1e3]),
    eps=st.sampled_from([1e-8, 1e-15, 0.0]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    seed=st.integers(0, 99),
)
def test_steps_stay_of_the_order_of_the_rate(name, strength, size, eps, dtype, seed):
    w = parameter(normal(4, 3, seed=seed), dtype)
    optimizer = hj.HJProxAdam([w], 1e-3, eps=eps, regularizer=PENALTIES[name](strength))
    for step in range(4):
        present = normal(4, 3, seed=seed + step + 1) > 0.3
        before, w.grad = w.detach().clone(), (size * normal(4, 3, seed=step) * present).to(dtype)
        optimizer.step()
        shares_one_step = name in ("unit rows", "nuclear", "latent")
        assert (w - before).abs().max() <= (21.1e-3 if shares_one_step else 3.1e-3)
    before = w.detach().clone()
    optimizer.finalize()
    assert (w - before).abs().max() <= 10e-3


@pytest.mark.parametrize("penalty", [None, R.L1(1e-4), R.GroupLasso(1e-4, dim=0)], ids=repr)
def test_an_embedding_keeps_the_rows_that_a_batch_lacks(penalty):
    table = torch.nn.Embedding.from_pretrained(start := normal(50, 4).float(), freeze=False)
    start = start.clone()
    optimizer = hj.HJProxAdam(table.parameters(), regularizer=penalty)
    descend(optimizer, lambda: table(torch.tensor([1, 3])).square().sum(), 5)
    assert (table.weight - start).abs().max() <= 5 * 1.01e-3


def group_shrink(x, steps, weight, labels):
    """The group lasso's prox is ``x / (1 + steps·μ)``, where μ times its norm is the weight."""

    def norms(v):
        return v.new_zeros(int(labels.max()) + 1).index_add(0, labels, v * v).sqrt()[labels]

    low, high = torch.full_like(x, -60), torch.full_like(x, 60)
    for _ in range(60):
        mu = (middle := (low + high) / 2).exp()
        is_low = mu * norms(x / (1 + steps * mu)) < weight
        low, high = middle.where(is_low, low), high.where(is_low, middle)
    return torch.where(norms(x / steps) <= weight, 0, x / (1 + steps * mu))


@pytest.mark.parametrize(
    ("shape", "dim"),
    [((37, 9), 0), ((3, 2500), 0), ((1, 8300), 0), ((40, 19), 1), ((35, 4), 0), ((700,), None)],
)
def test_groups_get_their_exact_prox_however_the_rate_the_strength_and_the_weights_jump(shape, dim):
    w = parameter(normal(*shape), torch.float32)
    labels = torch.arange(shape[dim or 0])
    if dim is None:
        labels = (labels * 3 % 700).sqrt().long()
        penalty = R.GroupLasso(1.0, groups=[(labels == k).nonzero()[:, 0] for k in labels.unique()])
    else:
        labels, penalty = labels.unsqueeze(1 - dim), R.GroupLasso(1.0, dim=dim)
    labels = labels.expand(shape).flatten()
    # With no averaging, an entry's step is lr / |gradient|, and the prox may move it by 2 lr.
    optimizer = hj.HJProxAdam([w], betas=(0, 0), eps=0, regularizer=penalty)
    jumps = [(1e-3, 1e-3, 1), (1e-3, 0.3, 1), (0.3, 1, 1), (0.3, 3, 0.1), (1, 300, 1), (1e-5, 1, 0)]
    for k, (lr, penalty.weight, scale) in enumerate(jumps):
        optimizer.param_groups[0]["lr"], w.grad = lr, (normal(*shape, seed=k + 1) ** 3).float()
        start, grad = scale * w.detach(), w.grad.double().flatten()
        w.detach().copy_(start)
        x = start.double().flatten() - lr * grad.sign()
        optimizer.step()
        wanted = group_shrink(x, lr / grad.abs(), penalty.weight, labels)
        wanted, found = wanted.clamp(x - 2 * lr, x + 2 * lr), w.detach().flatten()
        assert ((found - wanted).abs() <= 1e-5 * (x - wanted).abs() + 4e-7 * (x.abs() + lr)).all()
        assert torch.equal(found == 0, wanted == 0)


def test_a_long_average_does_not_outrun_the_squares():
    """As the rate falls the gradient is averaged for longer, but its square is not."""
    w = parameter([5.0])
    optimizer = hj.HJProxAdam([w], 1e-3, (0.9, 0.5), regularizer=R.L1(1e-9))
    descend(optimizer, w.sum, 400)
    optimizer.param_groups[0]["lr"], before = 1e-6, w.item()
    descend(optimizer, lambda: 0 * w.sum(), 60)
    assert abs(w.item() - before) <= 60 * 21e-6


@pytest.mark.parametrize(
    "constraint",
    [R.Box(-1, 1) + R.L1(0.1), R.Groupwise(within, dim=0), R.Spectral(within)],
    ids=["box", "ball", "spectral"],
)
def test_a_constraint_is_met_at_once_however_far_that_is(constraint):
    w = parameter(50 * normal(4, 3))
    optimizer = hj.HJProxAdam([w], 1e-3, regularizer=constraint)
    descend(optimizer, lambda: w[0].sum(), 1)
    assert optimizer.penalty().isfinite()


def rows(w):
    return cp.sum(cp.norm(w, axis=1))


CONVEX = {
    "L1": lambda w: cp.sum(cp.abs(w)),
    "rows": rows,
    "sparse groups": lambda w: cp.sum(cp.abs(w)) + rows(w),
    "TV": lambda w: oracles.total_variation((4, 3), (0, 1))(cp.vec(w, "C")),
    "nuclear": cp.normNuc,
}


@every_optimizer
@pytest.mark.parametrize("name", CONVEX)
def test_weights_that_never_get_a_gradient_reach_the_minimiser(make, name):
    seen, target = (normal(4, 3, seed=5) > -0.3).double(), 2 * normal(4, 3)
    seen[0] = 0
    _, least = oracles.minimise(
        (4, 3),
        lambda w: (
            cp.sum_squares(cp.multiply(seen.cpu().numpy(), w - target.cpu().numpy())) / 2
            + 0.3 * CONVEX[name](w)
        ),
    )
    w = parameter(normal(4, 3, seed=1))
    optimizer = make([w], 0.3, regularizer=PENALTIES[name](0.3))

    def loss():
        return (seen * (w - target)).square().sum() / 2

    settle(optimizer, loss, 400)
    assert (loss() + optimizer.penalty()).item() == pytest.approx(least, rel=1e-4)


@every_optimizer
@pytest.mark.parametrize(
    ("penalty", "minimiser"),
    [
        (unit_rows, [0.8, 0.6]),  # the free entry makes up the norm
        (R.Lq(0.01), [0, 0.59351]),  # y + 0.005 / √y = 0.6
        (R.MCP(0.15), [0, 0.6]),
        (R.Elementwise(lambda w: (w.abs() - 0.5).abs(), 0.05), [0.5, 0.55]),
    ],
    ids=["unit rows", "root", "MCP", "two wells"],
)
def test_so_do_they_under_penalties_that_are_not_convex(make, penalty, minimiser):
    w = parameter([[0.3, 0.4]])
    settle(make([w], 0.1, regularizer=penalty), lambda: (w[0, 1] - 0.6) ** 2 / 2, 1000)
    assert w[0].tolist() == pytest.approx(minimiser, abs=1e-4)


@both_precisions
@pytest.mark.parametrize("penalty", [None, R.L1(1e-30)], ids=repr)
@pytest.mark.parametrize(("size", "eps"), [(3e-14, 1e-15), (3e-14, 0.0), (1e-15, 1e-16)])
def test_a_small_eps_is_as_in_adamw(size, eps, penalty, dtype):
    ours, theirs = parameter([1.0], dtype), parameter([1.0], dtype)
    descend(hj.HJProxAdam([ours], eps=eps, regularizer=penalty), lambda: size * ours.sum(), 5)
    descend(torch.optim.AdamW([theirs], eps=eps, weight_decay=0), lambda: size * theirs.sum(), 5)
    torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=0)


@pytest.mark.parametrize("size", [0.0, 1e-20, 1e-30])
def test_a_square_that_underflows_moves_no_further_than_the_rate(size):
    w = parameter([1.0], torch.float32)
    descend(MAKERS[hj.HJProxAdam]([w], 1e-3, eps=0), lambda: size * w.sum(), 3)
    assert 1 - 3e-3 <= w.item() <= 1
