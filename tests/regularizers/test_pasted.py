"""A function that is cut out of a loss means what it meant there."""

import copy

import cvxpy as cp
import oracles
import pytest
import torch
from oracles import error, normal, soft
from torch import nn
from torch.fft import fft2, ifft2

import torch_hjprox as hj
from torch_hjprox import _tracing, solvers
from torch_hjprox import regularizers as R
from torch_hjprox.sampling import ScalarSolver

pytestmark = pytest.mark.filterwarnings("error:(The penalty|Penalties)")

X = normal(24, 12)  # too large to be an opaque block
SCALES = normal(24, 12, seed=1).abs()
OPTIMIZERS = [hj.HJProxSGD, hj.HJProxAdam, hj.ProxNAGGS, hj.HJDYS]


def train(make, penalty, start, steps=1, lr=0.01, target=None, **options):
    """Steps on half the squared distance to a target, or else on a zero gradient."""
    w = nn.Parameter(start.clone())
    optimizer = make([w], lr, regularizer=penalty, **options)
    for _ in range(steps):
        w.grad = torch.zeros_like(w) if target is None else w.detach() - target
        optimizer.step()
    optimizer.finalize()
    return w.detach()


def plain_sgd(params, lr, **options):
    return hj.HJProxSGD(params, lr, momentum=0.0, **options)


GUARDS = {
    "requires_grad": lambda w: w.requires_grad,
    "requires_grad of a view": lambda w: w.flatten()[1:].requires_grad,
    "Parameter": lambda w: isinstance(w, nn.Parameter) and not isinstance(2 * w, nn.Parameter),
    "is_leaf": lambda w: w.is_leaf and w.grad_fn is None,
    "grad_fn": lambda w: w.abs().grad_fn is not None and w.detach().grad_fn is None,
    "grad mode": lambda w: torch.is_grad_enabled(),
    "grad": lambda w: w.grad is not None,
    "dtype": lambda w: w.dtype == torch.float32,
}


@pytest.mark.parametrize("guard", GUARDS.values(), ids=GUARDS)
def test_a_guard_passes_as_it_did_in_the_loss(guard):
    def fn(w):
        return w.abs().sum() if guard(w) else 0

    x = X.float()
    torch.testing.assert_close(hj.prox(fn, x, 1.0), soft(x, 1))
    with torch.inference_mode():
        torch.testing.assert_close(hj.prox(R.Composed(fn, torch.neg), x, 1.0), soft(x, 1))
    huber = nn.functional.smooth_l1_loss(x, 0 * x, reduction="sum")
    torch.testing.assert_close(hj.envelope(fn, x, 1.0), huber)
    result = solvers.proximal_gradient(lambda w: (w - x).square().sum() / 2, fn, 0 * x)
    torch.testing.assert_close(result.x, soft(x, 1), atol=1e-4, rtol=0)
    assert result.objective == pytest.approx(float(huber), rel=1e-4)
    for make in OPTIMIZERS:
        torch.testing.assert_close(train(make, fn, x, 3), train(make, R.L1(1.0), x, 3))
    optimizer = hj.HJProxSGD([nn.Parameter(x)], 0.1, regularizer=fn)
    torch.testing.assert_close(optimizer.penalty(), x.abs().sum())
    assert not optimizer.penalty().requires_grad


def test_a_guard_passes_in_opaque_blocks_and_under_monte_carlo():
    def largest(w):
        return w.abs().max() if w.requires_grad and isinstance(w, nn.Parameter) else 0 * w.sum()

    x, exact = torch.tensor([3.0, 1.0]), torch.tensor([2.0, 1.0])
    assert error(hj.prox(largest, x, 1.0), exact, x) <= 1e-3
    assert error(hj.prox(largest, x, 1.0, sampler=hj.MonteCarloSampler(0.2, 10**5)), exact, x) < 0.3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_function_sees_a_16_bit_dtype(dtype):
    def fn(w):
        total = torch.zeros((), dtype=w.dtype)
        total += w.abs().sum() * (w.dtype == dtype)
        return total

    x = X.to(dtype)
    torch.testing.assert_close(hj.prox(fn, x, 1.0), soft(x, 1))
    nuclear = hj.prox(lambda w: torch.linalg.svdvals(w).sum(), x, 1.0)
    torch.testing.assert_close(nuclear, hj.prox(R.NuclearNorm(1.0), x, 1.0))


def test_a_frozen_parameter_reports_no_guarded_penalty():
    frozen = nn.Parameter(X, requires_grad=False)
    optimizer = hj.HJProxSGD([frozen], 0.1, regularizer=lambda w: w.abs().sum() * w.requires_grad)
    assert optimizer.penalty() == 0


def reweighted(w):
    return 0.1 * (w.abs() / (w.detach().abs() + 0.01)).sum()


def under_no_grad(w):
    with torch.no_grad():
        scales = 1 / (w.abs() + 0.01)
    return 0.1 * (scales * w.abs()).sum()


def through_numpy(w):
    return 0.1 * (torch.from_numpy(1 / (abs(w.detach().numpy()) + 0.01)) * w.abs()).sum()


def in_place(w):
    scales = w.detach().clone().abs_().add_(0.01).reciprocal_()
    return 0.1 * w.abs().mul_(scales).sum()


REWEIGHTED = [
    reweighted,
    under_no_grad,
    through_numpy,
    in_place,
    lambda w: 0.1 * (w.abs() / (w.data.abs() + 0.01)).sum(),
    lambda w: 0.1 * (w / (w.abs() + 0.01).detach()).norm(1),
    R.Composed(reweighted, torch.t),
    R.Composed(R.L1(0.1), lambda w: w / (w.detach().abs() + 0.01)),
    0.5 * (R.L1(0.0) + reweighted) * 2,
]


@pytest.mark.parametrize("penalty", REWEIGHTED)
def test_detached_values_are_constants_at_the_current_weights(penalty):
    one = torch.ones(1, 1, dtype=torch.float64)
    assert train(plain_sgd, penalty, one).item() == pytest.approx(0.99901, abs=1e-6)
    expected = X
    for _ in range(3):
        expected = soft(expected, 0.1 / (expected.abs() + 0.01))
    found = train(plain_sgd, penalty, X, 3, lr=1.0, sampler=hj.AdaptiveSampler(tol=1e-6))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    assert torch.equal(found == 0, expected == 0)

    scales = 0.1 / (X.abs() + 0.01)
    p = soft(X, scales)
    least = (scales * p.abs() + (p - X) ** 2 / 2).sum()
    torch.testing.assert_close(hj.envelope(penalty, X, 1.0), least, rtol=1e-5, atol=0)


@pytest.mark.parametrize("make", OPTIMIZERS)
def test_every_optimizer_ends_where_the_gradient_of_the_loss_vanishes(make):
    target = torch.tensor([2.0, -1.0, 0.1], dtype=torch.float64)
    w = train(make, reweighted, 1.2 * target, 250, lr=0.05, target=target)
    slope = w - target + 0.1 * w.sign() / (w.abs() + 0.01)
    assert slope[:2].abs().max() < 1e-3
    assert w[2] == 0


def test_a_function_may_read_its_own_parameter_from_the_model():
    w = nn.Parameter(X.clone())
    optimizer = plain_sgd([w], 1.0, regularizer=lambda v: (v.abs() / (w.data.abs() + 1)).sum())
    w.grad, expected = torch.zeros_like(w), X
    for _ in range(2):
        optimizer.step()
        expected = soft(expected, 1 / (expected.abs() + 1))
    torch.testing.assert_close(w.detach(), expected)


def gate(spell):
    return lambda w: spell((w > 0).to(w.dtype), w.sigmoid()).sum()


def overwritten(hard, soft):
    out = soft.clone()
    out.data = hard
    return out


def copied_under_no_grad(hard, soft):
    out = soft.clone()
    with torch.no_grad():
        out[:] = hard
    return out


def detached_in_place(w):
    return (w.abs() / (w.abs() + 1).detach_()).sum()


def scaled_in_inference_mode(w):
    with torch.inference_mode():
        largest = w.abs().max().item()
    return (w / largest).abs().sum()


def norms_in_a_buffer(w):
    norms = torch.zeros(len(w))
    for i, row in enumerate(w):
        norms[i] = row.norm()
    return norms.sum()


AS_A_GRADIENT_STEP = [
    gate(lambda hard, soft: soft + (hard - soft).detach()),
    gate(lambda hard, soft: hard - soft.detach() + soft),
    gate(lambda hard, soft: hard + soft - soft.detach()),
    gate(lambda hard, soft: hard + (soft - soft.data)),
    gate(overwritten),
    gate(copied_under_no_grad),
    lambda w: (w + (w.round() - w).detach()).square().sum(),
    lambda w: (w - w.detach().mean(1, keepdim=True)).square().sum(),
    lambda w: (w.norm(dim=1) / w.norm(dim=1).detach().sum()).sum(),
    lambda w: w.abs().sum() / w.abs().max().item(),
    lambda w: w.abs().sum() / float(w.detach().std()),
    lambda w: (w / w.detach().std()).abs().log1p().sum(),
    lambda w: w[w.detach().abs() < w.detach().abs().median()].abs().sum(),
    lambda w: w.masked_select(w.detach() > 0).square().sum(),
    lambda w: w.flatten()[w.detach().flatten().topk(9).indices].norm(),
    lambda w: w.abs().sum() if w.detach().sum() > 0 else w.square().sum(),
    lambda w: w.data.abs().sum() + w.square().sum(),
    lambda w: (w * (w.data.abs() < w.data.abs().quantile(0.5))).abs().sum(),
    lambda w: (w - copy.deepcopy(w).detach() / 2).abs().sum(),
    lambda w: w.abs().sum() / float(f"{w.detach().norm():.12f}"),
    lambda w: (w.abs() / (w.new_tensor(w.tolist()).abs() + 1)).sum(),
    lambda w: w.abs().sum() + torch.tensor([row.norm() for row in w]).sum(),
    detached_in_place,
    scaled_in_inference_mode,
    norms_in_a_buffer,
]


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("fn", AS_A_GRADIENT_STEP)
def test_small_steps_follow_the_gradient_that_the_loss_had(fn):
    start = X + 0.01 * X.sign()  # away from the kinks
    start[0, 0] = 1e-9 if fn in AS_A_GRADIENT_STEP[:6] else start[0, 0]  # but beside a gate's jump
    w = nn.Parameter(start.clone())
    in_loss = torch.optim.SGD([w], 1e-4)
    for _ in range(2):
        in_loss.zero_grad()
        fn(w).backward()
        in_loss.step()
    assert error(train(plain_sgd, fn, start, 2, lr=1e-4), w.detach(), start) <= 2e-3


def test_detached_values_stay_fixed_in_opaque_blocks_and_under_monte_carlo():
    def largest(w):
        return w.abs().max() * w.detach().abs().max() / 3

    x, exact = torch.tensor([3.0, 1.0]), torch.tensor([2.0, 1.0])
    assert error(hj.prox(largest, x, 1.0), exact, x) <= 1e-3
    assert error(hj.prox(largest, x, 1.0, sampler=hj.MonteCarloSampler(0.2, 10**5)), exact, x) < 0.3


def test_a_wholly_detached_function_means_its_values():
    @torch.no_grad()
    def l1(w):
        return w.abs().sum()

    for fn in (l1, lambda w: w.data.abs().sum(), lambda w: (w.data * w.sign()).sum().detach()):
        torch.testing.assert_close(hj.prox(fn, X, 1.0), soft(X, 1))
    count = hj.prox(lambda w: (w.detach() != 0).sum() / 2, X, 1.0)
    torch.testing.assert_close(count, X.where(X.abs() > 1, 0))


def test_a_function_that_starts_or_stops_detaching_is_noticed():
    detach = False
    penalty = R.trace(lambda w: (w * (w.detach() if detach else w)).sum(), X)
    for detach in (False, True, False):
        torch.testing.assert_close(hj.prox(penalty, X, 0.25), 0.75 * X if detach else X / 1.5)


def count_calls(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(name) or original(*a, **k))
    return calls


@pytest.mark.parametrize("fn", [REWEIGHTED[0], REWEIGHTED[5], AS_A_GRADIENT_STEP[8]])
def test_reweighting_needs_no_new_structure_and_no_new_table(fn, monkeypatch):
    searches = count_calls(monkeypatch, _tracing.tracer, "find_families")
    tables = count_calls(monkeypatch, ScalarSolver, "__init__")
    train(hj.HJProxAdam, fn, X.float(), 5, target=X.float() + 1)
    assert len(searches) == 1
    assert len(tables) <= 1  # none, if the same function is still in use elsewhere


def test_logging_a_detached_value_does_not_make_each_step_plan_again(monkeypatch):
    def fn(w):
        log.append((total := w.abs().sum()).detach())
        return total

    log, recordings = [], count_calls(monkeypatch, _tracing.tracer, "record_for")
    torch.testing.assert_close(train(plain_sgd, fn, X, 4, lr=0.25), soft(X, 1))
    assert len(recordings) == 1


def test_an_accumulator_may_require_grad(monkeypatch):
    def fn(w):
        return torch.tensor(0.0, requires_grad=True) + w[:5].norm(1) + w[5:].norm(1)

    recordings = count_calls(monkeypatch, _tracing.tracer, "record_for")
    torch.testing.assert_close(train(plain_sgd, fn, X, 4, lr=0.25), soft(X, 1))
    assert len(recordings) == 1


def added_in_place(w):
    total = torch.tensor(0.0, requires_grad=True)
    for row in w:
        total += row.abs().sum()
    return total


def added_to_an_entry(w):
    total = torch.zeros(1).requires_grad_()
    total[0] += w.abs().sum()
    return total


@pytest.mark.parametrize("fn", [added_in_place, added_to_an_entry])
def test_an_accumulator_that_requires_grad_may_be_overwritten(fn):
    torch.testing.assert_close(train(plain_sgd, fn, X, 4, lr=0.25), soft(X, 1))
    result = solvers.proximal_gradient(lambda w: (w - X).square().sum() / 2, fn, X)
    torch.testing.assert_close(result.x, soft(X, 1), atol=1e-5, rtol=0)


SIGNAL, FILTER = normal(6, 6), fft2(normal(6, 6, seed=1) / 6)


def as_matrix(linear):
    return torch.stack([linear(e.view(6, 6)).flatten() for e in torch.eye(36).double()], 1).numpy()


@pytest.mark.parametrize(
    "blur",
    [
        lambda w: ifft2(fft2(w) * FILTER).real,
        lambda w: (ifft2(fft2(w + 0j).conj() * FILTER).conj() * 1j).imag,
        lambda w: torch.view_as_real(fft2(torch.complex(w, 2 * w), norm="ortho")),
        lambda w: (FILTER @ w.to(FILTER.dtype)).real,
        lambda w: w.stft(4, 2, window=w.new_ones(4), return_complex=True).real,
    ],
)
def test_a_real_map_may_pass_through_complex_numbers(blur, monkeypatch):
    matrix = as_matrix(blur)
    exact = oracles.cvxpy_prox(lambda y: 0.2 * cp.norm1(matrix @ cp.vec(y, "C")), SIGNAL, 1.0)
    for penalty in (R.Composed(R.L1(0.2), blur), R.trace(lambda w: 0.2 * blur(w).norm(1), SIGNAL)):
        assert error(hj.prox(penalty, SIGNAL, 1.0), exact, SIGNAL) <= 2e-4
    recordings = count_calls(monkeypatch, _tracing.tracer, "record_for")
    hj.prox(penalty, SIGNAL, 1.0)
    assert not recordings
    result = solvers.primal_dual(
        lambda w: (w - SIGNAL).square().sum() / 2, R.L1(0.2), blur, 0 * SIGNAL
    )
    assert error(result.x, exact, SIGNAL) <= 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_modulus_of_a_spectrum_is_a_norm(dtype):
    spectrum, x = fft2(X, norm="ortho"), X.to(dtype)
    exact = ifft2(spectrum.sgn() * soft(spectrum.abs(), 0.5), norm="ortho").real.to(dtype)
    for fn in (
        lambda w: fft2(w).abs().sum() / 288**0.5,
        lambda w: torch.fft.fftshift(fft2(w, norm="ortho")).norm(1),
        lambda w: ((z := fft2(w, norm="ortho")).real ** 2 + z.imag**2).sqrt().sum(),
        lambda w: ((z := fft2(w, norm="ortho")) * z.conj()).real.sqrt().sum(),
        lambda w: fft2(w, norm="ortho")[..., None].abs().square().sum(-1).sqrt().sum(),
    ):
        assert error(hj.prox(fn, x, 0.5), exact, x) <= 2e-4


def test_complex_results_are_refused():
    with pytest.raises(ValueError, match="view_as_real"):
        hj.prox(R.Composed(R.L1(1.0), fft2), X, 1.0)
    with pytest.raises(ValueError, match=r"must be real"):
        hj.prox(lambda w: fft2(w).sum(), X, 1.0)
    with pytest.raises(ValueError, match=r"exp.* to complex numbers"):
        hj.prox(lambda w: fft2(w).exp().real.sum(), X, 1.0, sampler=hj.AdaptiveSampler())


def test_constants_may_be_made_in_inference_mode():
    with torch.inference_mode():
        scales, matrix, x = SCALES.clone(), 2 * torch.eye(24).double().flip(0), X.clone()
        groups = torch.arange(288).view(-1, 1)
        cases = [
            (R.trace(lambda w: (scales * w.abs()).sum(), x), SCALES),
            (R.trace(lambda w: (scales * w.abs() * (w.data != 7)).sum(), x), SCALES),
            (R.trace(lambda w: (matrix @ w).abs().sum(), x), 2),
            (R.Composed(R.L1(1.0), matrix), 2),
            (R.Composed(R.L1(1.0), lambda w: matrix @ w), 2),
            (R.GroupLasso(1.0, groups=groups, group_weights=scales), SCALES),
        ]
        for penalty, threshold in cases:
            assert error(hj.prox(penalty, x, 0.1), soft(X, 0.1 * threshold), X) <= 2e-4
    for penalty, threshold in cases:
        assert error(hj.prox(penalty, x, 0.1), soft(X, 0.1 * threshold), X) <= 2e-4
    for penalty, threshold in cases[3:]:
        (slope,) = torch.autograd.grad(penalty(w := nn.Parameter(X)), w)
        torch.testing.assert_close(slope, threshold * X.sign())
