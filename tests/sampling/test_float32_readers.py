"""Training in float32 reads tables in other ways. They must be as right as `prox` is."""

from math import inf

import pytest
import torch
from oracles import Piecewise, decades, firm, half, log_sum, root_of_increasing, scad

import torch_hjprox as hj
from torch_hjprox import regularizers as R

pytestmark = pytest.mark.any_device

EXACT = {
    "MCP": (R.MCP(0.5, 3.0), lambda x, t: firm(x, t, 0.5, 3.0)),
    "SCAD": (R.SCAD(0.5, 12.0), lambda x, t: scad(x, t, 0.5, 12.0)),
    "root": (R.Lq(1.0), half),
    "log": (R.LogSum(1.0, eps=0.1), lambda x, t: log_sum(x, t, 0.1)),
    "power": (
        R.Elementwise(lambda y: y.abs() ** 1.5),
        lambda x, t: root_of_increasing(lambda y: 1.5 * y.sign() * y.abs().sqrt(), x, t),
    ),
}


def one_step(penalty, x, step):
    w = x.clone().requires_grad_()
    w.grad = torch.zeros_like(w)
    hj.HJProxSGD([w], step, regularizer=penalty).step()
    return w.detach()


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("step", [2.0**-30, 2.0**-17, 0.01, 0.625, 7.0])
@pytest.mark.parametrize("copies", [1, 14], ids=["small", "large"])
def test_a_step_is_the_prox_to_rounding_and_has_its_zeros(name, step, copies):
    penalty, exact = EXACT[name]
    x = decades(20_000, -11, 4).float()
    found, wanted = one_step(penalty, x.repeat(copies, 1), step)[-1], exact(x.double(), step)
    allowed = 1e-5 * (x - wanted).abs() + 2**-23 * x.abs()
    assert ((found - wanted).abs() <= allowed).all()
    if name != "power":  # whose tiny answers round to zero
        assert torch.equal(found == 0, wanted == 0)


@pytest.mark.parametrize("name", ["root", "log", "power"])
def test_so_it_is_with_a_step_for_each_entry(name):
    """Adam with no averaging has steps of lr / |gradient|, and lets the prox move by 2 lr."""
    (penalty, exact), lr = EXACT[name], 0.25
    w, steps = decades(20_000, -3, 2).float().requires_grad_(), 2.0 ** torch.arange(-20, 0)
    steps = steps.repeat(1000).float()
    w.grad, x = lr / steps, (w.detach() - lr).double()
    hj.HJProxAdam([w], lr, (0, 0), eps=0, regularizer=penalty).step()
    wanted = exact(x, steps.double()).clamp(x - 2 * lr, x + 2 * lr)
    assert ((w - wanted).abs() <= 1e-5 * (x - wanted).abs() + 2**-23 * x.abs()).all()
    assert name == "power" or torch.equal(w == 0, wanted == 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_table_can_be_fitted_while_tensors_share_their_launches(dtype):
    x = decades(2**15, -3, 1).to(dtype)
    params = [x.clone().requires_grad_() for _ in range(2)]
    for w in params:
        w.grad = torch.zeros_like(w)
    optimizer = hj.HJProxSGD(params, 0.1)
    optimizer.step()
    optimizer.register(params, R.Elementwise(lambda w: w.abs().sqrt() + 0 * w, 1.0))
    optimizer.step()
    for w in params:
        torch.testing.assert_close(w.double(), half(x.double(), 0.1), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ["MCP", "root"])
@pytest.mark.parametrize("copies", [1, 50_000], ids=["small", "large"])
def test_entries_that_are_not_finite_stay_so_and_harm_no_other(name, copies):
    penalty, exact = EXACT[name]
    x = torch.tensor([torch.nan, torch.inf, -torch.inf, 0.0, 1e-42, 1.0])
    found = one_step(penalty, x.repeat(copies, 1), 0.5)[-1]
    assert not found[:3].isfinite().any()
    torch.testing.assert_close(found[3:], exact(x[3:].double(), 0.5).float())


PIECES = {
    "a box with a kink": [(-0.3, 0, 0, -1, 0), (0, 1, 0, 2, 0)],
    "a jump at zero": [(0, 0, 0, 0, 0), (-inf, inf, 0, 0, 1)],
    "a cap, and a constant": [(-inf, 0, 0, -1, 900), (0, inf, 0, 1, 900), (-inf, inf, 0, 0, 900.5)],
    "two wells": [(-inf, inf, 1, 2, 1), (-inf, inf, 3, -6, 3.5)],
    "a gap": [(-2, -1, -0.4, 0, 0), (0.5, inf, 0, 1, 0)],
    "a ridge": [(-inf, inf, 2, 0, 0)],
}


@pytest.mark.parametrize("name", PIECES)
@pytest.mark.parametrize("step", [2.0**-20, 0.01, 1.25, 300.0])
def test_a_step_finds_the_best_of_a_few_pieces(name, step):
    function, x = Piecewise(PIECES[name]), decades(5000, -4, 3).float()
    found, wanted = one_step(R.Elementwise(function), x, step), function.prox(x.double(), step)
    assert ((found - wanted).abs() <= 1e-5 * (x - wanted).abs() + 2**-23 * x.abs()).all()
    assert torch.equal(found == 0, wanted == 0)
