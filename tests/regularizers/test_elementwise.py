import math

import oracles
import pytest
import torch
from oracles import decades, error

import torch_hjprox as hj
from torch_hjprox import regularizers as R

VALUES_ONLY = hj.AdaptiveSampler()

BUILT_INS = {
    R.L1: (R.L1(0.3), lambda x, t: oracles.soft(x, 0.3 * t)),
    R.ElasticNet: (R.ElasticNet(0.3, 0.02), lambda x, t: oracles.soft(x, 0.3 * t) / (1 + 0.02 * t)),
    R.MCP: (R.MCP(0.3, 2.5), lambda x, t: oracles.firm(x, t, 0.3, 2.5)),
    R.SCAD: (R.SCAD(0.3, 9.0), lambda x, t: oracles.scad(x, t, 0.3, 9.0)),
    R.Lq: (R.Lq(0.3), lambda x, t: oracles.half(x, 0.3 * t)),
    R.L0: (R.L0(0.3), lambda x, t: torch.where(x**2 > 0.6 * t, x, 0)),
    R.LogSum: (R.LogSum(0.3, 0.01), lambda x, t: oracles.log_sum(x, 0.3 * t, 0.01)),
    R.Huber: (
        R.Huber(0.3, 0.7),
        lambda x, t: x - 0.3 * t * (x / (0.7 + 0.3 * t)).clamp(-1, 1),
    ),
    R.Levels: (
        R.Levels([0.0, 3.0], 0.3),
        lambda x, t: 3 * (x > 1.5) + oracles.soft(x - 3 * (x > 1.5), 0.3 * t),
    ),
    R.Box: (R.Box(0.3, 70.0), lambda x, t: x.clamp(0.3, 70.0)),
    R.NonNegative: (R.NonNegative(), lambda x, t: x.clamp(min=0)),
}
built_ins = pytest.mark.parametrize(
    ("penalty", "formula"), BUILT_INS.values(), ids=[cls.__name__ for cls in BUILT_INS]
)


def test_every_built_in_has_a_case():
    exported = [getattr(R, name) for name in R.__all__]
    elementwise = {
        cls for cls in exported if isinstance(cls, type) and issubclass(cls, R.Elementwise)
    }
    assert elementwise == {R.Elementwise, *BUILT_INS}


@built_ins
@pytest.mark.parametrize("sampler", [None, VALUES_ONLY], ids=["default", "values"])
@pytest.mark.parametrize("step", [1e-3, 0.4, 7.0])
@pytest.mark.parametrize("count", [1000, 100_000])
def test_float64_matches_the_formula(penalty, formula, sampler, step, count):
    x = decades(count)
    p, exact = hj.prox(penalty, x, step, sampler=sampler), formula(x, step)
    assert error(p, exact, x) <= 1e-6
    assert torch.equal(p == 0, exact == 0)


@built_ins
def test_each_entry_alone_matches_the_formula(penalty, formula):
    for x in decades(100, seed=1).split(1):
        p, exact = hj.prox(penalty, x, 0.4, sampler=VALUES_ONLY), formula(x, 0.4)
        assert error(p, exact, x) <= 1e-5
        assert torch.equal(p == 0, exact == 0)


@pytest.fixture(scope="module")
def ten_million():
    return decades(10_000_000)


@built_ins
def test_ten_million_entries(penalty, formula, ten_million):
    x = ten_million
    p = hj.prox(penalty, x, 0.4, sampler=VALUES_ONLY)
    exact = torch.cat([formula(part, 0.4) for part in x.split(2**15)])
    assert error(p, exact, x) <= 1e-6
    assert torch.equal(p == 0, exact == 0)


@built_ins
@pytest.mark.parametrize("step", [1e-5, 0.4])
@pytest.mark.parametrize("count", [1000, 100_000])
def test_float32_is_within_a_few_roundings(penalty, formula, step, count):
    x = decades(count, -6, 2).float()
    p, exact = hj.prox(penalty, x, step, sampler=VALUES_ONLY), formula(x.double(), step)
    assert p.dtype == torch.float32
    assert ((p - exact).abs() <= 4 * 2**-23 * exact.abs().maximum(x.abs())).all()
    assert torch.equal(p == 0, exact == 0)


@pytest.mark.parametrize("step", [1e-10, 1e-16])
def test_the_steps_at_the_end_of_a_schedule(step):
    x = decades(50_000, -16, -6)
    p, exact = hj.prox(R.Lq(1.0), x, step), oracles.half(x, step)
    assert error(p, exact, x) <= 1e-5
    assert torch.equal(p == 0, exact == 0)


@pytest.mark.parametrize("weight", [0.1, 0.3, 1.0, 1e-4])
def test_an_input_on_the_threshold_gives_zero(weight):
    x = torch.tensor([weight, -weight, 0.0], dtype=torch.float64)
    for penalty in (R.L1(weight), R.Elementwise(lambda w: weight * w.abs()), R.MCP(weight)):
        assert not hj.prox(penalty, x, 1.0, sampler=VALUES_ONLY).any()


def test_mcp_at_the_step_where_its_prox_turns_discontinuous():
    x = torch.tensor([0.5, 1.9999, 2.0, 2.0001, -3.0], dtype=torch.float64)
    p = hj.prox(R.MCP(1.0, gamma=2.0), x, 2.0)
    assert p[[0, 1, 3, 4]].tolist() == [0, 0, 2.0001, -3]
    assert 0 <= p[2] <= 2  # every point between is a minimiser


def test_a_sum_of_elementwise_terms_is_solved_globally():
    x = decades(1000, -2, 2)
    p = hj.prox(R.L0(0.5) + R.L1(0.2) + R.Box(-1.0, 30.0), x, 1.0)
    both = oracles.Piecewise([(-1, 0, 0, -0.2, 0.5), (0, 0, 0, 0, 0), (0, 30, 0, 0.2, 0.5)])
    torch.testing.assert_close(p, both.prox(x, 1.0), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: R.L1(-1.0), "weight must be a finite number at least 0"),
        (lambda: R.L1(math.nan), "weight must be"),
        (lambda: R.MCP(1.0, gamma=0), "gamma must be a finite number above 0"),
        (lambda: R.SCAD(1.0, gamma=1), "above 1"),
        (lambda: R.Lq(1.0, q=0), "q must be"),
        (lambda: R.LogSum(1.0, eps=0), "eps must be"),
        (lambda: R.Huber(1.0, width=-1), "width must be"),
        (lambda: R.ElasticNet(1.0, -1.0), "l2 must be"),
        (lambda: R.Box(2.0, 1.0), "Swap them"),
        (lambda: R.Elementwise(1e-3, torch.abs), "It comes first"),
        (lambda: R.L1(torch.ones(3)), "one real number"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
