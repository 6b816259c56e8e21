import pytest
import torch
from oracles import normal

import torch_hjprox as hj
from torch_hjprox import regularizers as R


def by_quadrature(fn, x, step, delta):
    """The paper's integrals for the smoothed prox and envelope, in one dimension."""
    y = torch.linspace(-12, 12, 200_001, dtype=torch.float64)
    gauss = (-((y - x) ** 2) / (2 * delta * step)).softmax(0)
    mass = gauss * (-fn(y) / delta).exp()
    return float(mass @ y / mass.sum()), float(-delta * mass.sum().log())


@pytest.mark.parametrize(
    "fn",
    [torch.abs, lambda y: y**2 - 30, lambda y: torch.where(y > 0, -y.log(), torch.inf)],
    ids=["abs", "negative", "barrier"],
)
def test_it_estimates_the_papers_integrals(fn):
    x, sampler = torch.tensor([0.4], dtype=torch.float64), hj.MonteCarloSampler(0.3, 200_000)
    prox, envelope = by_quadrature(fn, 0.4, 0.5, 0.3)
    assert hj.prox(R.Elementwise(fn), x, 0.5, sampler=sampler) == pytest.approx(prox, abs=5e-3)
    found = hj.envelope(R.Elementwise(fn), x, 0.5, sampler=sampler)
    assert found == pytest.approx(envelope, abs=5e-3)


def test_huge_values_neither_overflow_nor_underflow():
    x, sampler = normal(2), hj.MonteCarloSampler(0.5, 1000)
    plain, *shifted = (
        hj.prox(R.Elementwise(lambda y, c=c: y.abs() + c), x, 0.1, sampler=sampler)
        for c in (0, 1e6, -1e6)
    )
    torch.testing.assert_close(shifted, [plain, plain])


def test_streamed_batches_add_up():
    x, sampler = normal(3), hj.MonteCarloSampler(1.0, 2_000_000)
    sizes = []

    def square(y):
        sizes.append(y.numel())
        return y**2 / 2

    p = hj.prox(R.Elementwise(square), x, 0.5, sampler=sampler)
    torch.testing.assert_close(p, x / 1.5, atol=5e-3, rtol=0)
    assert len(sizes) > 1


def test_noise_is_averaged_out():
    torch.manual_seed(0)
    noisy = R.Elementwise(lambda y: y.abs() + 0.1 * torch.randn_like(y))
    p = hj.prox(noisy, torch.tensor([2.0]), 0.2, sampler=hj.MonteCarloSampler(0.3, 100_000))
    assert p == pytest.approx(1.8, abs=5e-3)


def test_draws_follow_the_seed_and_leave_the_global_generator_alone():
    before = torch.get_rng_state()
    a, b, c = (
        hj.prox(R.L1(0.1), normal(2), 1.0, sampler=hj.MonteCarloSampler(1.0, 100, seed=seed))
        for seed in (0, 0, 1)
    )
    assert torch.equal(a, b)
    assert not torch.equal(a, c)
    assert torch.equal(torch.get_rng_state(), before)


def test_schedules_are_read_at_each_step():
    seen = set()
    sampler = hj.MonteCarloSampler(lambda k: seen.add(k) or 1 / k, lambda k: 100 * k)
    w = torch.ones(2, requires_grad=True)
    optimizer = hj.HJProxSGD([w], lr=0.1, regularizer=R.L1(0.1), sampler=sampler)
    for _ in range(3):
        w.grad = torch.zeros(2)
        optimizer.step()
    assert seen == {1, 2, 3}


def test_a_collapsed_sample_warns():
    with pytest.warns(hj.InaccurateProxWarning, match="effective sample size"):
        hj.prox(R.L1(1.0), normal(500), 1.0, sampler=hj.MonteCarloSampler(1e-3, 1000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.MonteCarloSampler(0.0, 10), "delta must be"),
        (lambda: hj.MonteCarloSampler(1.0, 1e3), "num_samples must be an integer"),
        (lambda: hj.MonteCarloSampler(lambda k: -1.0, 10), "delta must be"),
        (lambda: hj.AdaptiveSampler(tol=0), "tol must be"),
        (lambda: hj.AdaptiveSampler(seed=-1), "seed must be"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(R.Elementwise(torch.sqrt), "NaN"), (R.Box(50.0, 51.0), "infinite at all 100 samples")],
)
def test_bad_functions(penalty, message):
    with pytest.raises(ValueError, match=message):
        hj.prox(penalty, torch.zeros(1), 1.0, sampler=hj.MonteCarloSampler(1.0, 100))
