"""Training in float32 reads long tables another way. It must be as right as `prox` is."""

import pytest
import torch
from oracles import decades, firm, half, log_sum, root_of_increasing, scad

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
def test_a_step_is_the_prox_to_rounding_and_has_its_zeros(name, step):
    penalty, exact = EXACT[name]
    x = decades(20_000, -11, 4).float()
    found, wanted = one_step(penalty, x, step), exact(x.double(), step)
    allowed = 1e-5 * (x - wanted).abs() + 2**-23 * x.abs()
    assert ((found - wanted).abs() <= allowed).all()
    if name != "power":  # whose tiny answers round to zero
        assert torch.equal(found == 0, wanted == 0)


def test_entries_that_are_not_finite_stay_so_and_harm_no_other():
    x = torch.tensor([torch.nan, torch.inf, -torch.inf, 0.0, 1e-42, 2.0])
    found = one_step(R.Lq(1.0), x, 0.5)
    assert not found[:3].isfinite().any()
    torch.testing.assert_close(found[3:], half(x[3:].double(), 0.5).float())
