"""Training and solving with the batched sampler."""

import pickle
from unittest import mock

import pytest
import torch
from oracles import normal, soft, two_of_four
from runs import (
    assert_same_bits,
    every_optimizer,
    feed,
    parameter,
    settle,
    snapshot,
    through_a_file,
)

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox import solvers
from torch_hjprox.sampling import scalar_solver


@every_optimizer
@pytest.mark.parametrize("kind", ["entries", "noisy", "groups", "blocks", "differences"])
def test_training_reaches_the_minimiser(make, kind):
    target = normal(6, 4)
    penalty, exact = {
        "entries": (R.L1(0.5), soft(target, 0.5)),
        "noisy": (lambda w: (0.5 * w.abs() * (1 + torch.randn_like(w))).sum(), soft(target, 0.5)),
        "groups": (
            R.GroupLasso(1.7, dim=0),
            target * (1 - 1.7 / target.norm(dim=1)[:, None]).relu(),
        ),
        "blocks": (R.Blockwise(lambda y: y.abs().sum(-1), 0.5, size=4), soft(target, 0.5)),
        "differences": (R.TotalVariation(9.0, 1), target.mean(1, keepdim=True).expand(6, 4)),
    }[kind]
    w, before = parameter(torch.zeros(6, 4), torch.float32), torch.get_rng_state()
    optimizer = make([w], 0.1, regularizer=penalty, sampler=hj.BatchedSampler())
    settle(optimizer, lambda: (w - target).square().sum() / 2, 400)
    torch.testing.assert_close(w.double(), exact, atol=3e-3, rtol=0)
    assert torch.equal(w == 0, exact == 0)
    assert torch.equal(torch.get_rng_state(), before)


def annealed_penalty(optimizer, w, last=2.5):
    """Its exponent falls for six steps, as AdaRound's does, and then stays."""

    def penalty(v):
        beta = last + 0.6 * max(6 - optimizer.state.get(w, {}).get("step", 0), 0)
        return 0.1 * (1 - v.tanh().abs() ** beta).sum()

    return penalty


RUNS = {
    "smoothed": (lambda *_: R.L1(0.5), hj.BatchedSampler(lambda k: 1 / k, lambda k: 8 * k)),
    "noisy": (lambda *_: R.Elementwise(lambda w: (w + torch.rand_like(w)).abs()), None),
    "blocks": (lambda *_: R.Blockwise(two_of_four, size=4), None),
    "changing": (annealed_penalty, None),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_on_the_same_bits_whatever_the_global_seed(name):
    def start(values, seed):
        torch.manual_seed(seed)
        (penalty, sampler), w = RUNS[name], parameter(values, torch.float32)
        optimizer = hj.HJProxSGD([w], 0.05, 0.9, sampler=sampler)
        optimizer.register(w, penalty(optimizer, w))
        return w, optimizer

    w, unbroken = start(normal(8, 4), 0)
    saved = []
    for step in range(10):
        saved.append((w.detach().clone(), through_a_file(unbroken.state_dict())))
        feed(unbroken, [step])
    for step in (1, 4, 7):
        _, resumed = start(saved[step][0], step)
        resumed.load_state_dict(saved[step][1])
        feed(resumed, range(step, 10))
        assert_same_bits(snapshot(resumed), snapshot(unbroken))


def test_a_function_that_changes_at_every_step_gets_no_more_tables_until_it_stops():
    w = parameter(normal(50))
    optimizer, tables = hj.HJProxSGD([w], 0.5, 0.0), []
    # Equal functions share their tables, so no other test may have this one.
    optimizer.register(w, penalty := annealed_penalty(optimizer, w, last=2.55))
    for _ in range(9):
        apart = hj.AdaptiveSampler(tol=1e-7)  # or the optimizer would find this table ready
        w.grad, exact = torch.zeros_like(w), hj.prox(penalty, w.detach(), 0.5, sampler=apart)
        with mock.patch.object(scalar_solver, "tabulate", wraps=scalar_solver.tabulate) as spy:
            optimizer.step()
        tables.append(spy.call_count)
        torch.testing.assert_close(w.detach(), exact, atol=1e-6, rtol=0)
    assert tables == [0, 1, 0, 0, 0, 0, 0, 1, 0]


def test_schedules_get_the_step_number_and_a_bad_value_changes_nothing():
    seen = []

    def delta(step):
        seen.append(step)
        return 0.1 if step < 3 else -1.0

    w = parameter(normal(5))
    optimizer = hj.HJProxSGD([w], 0.1, regularizer=R.L1(1.0), sampler=hj.BatchedSampler(delta))
    feed(optimizer, range(2))
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match="delta"):
        feed(optimizer, [2])
    assert sorted(set(seen)) == [1, 2, 3]
    assert_same_bits(snapshot(optimizer), before)


def test_the_papers_schedules_can_be_pickled():
    deltas = solvers.theory.delta_schedule(0.5, power=2)
    counts = solvers.theory.sample_schedule(0.1, deltas, lipschitz=1.0, most=50)
    copy = pickle.loads(pickle.dumps(hj.BatchedSampler(deltas, counts)))
    assert (copy.delta(2), copy.num_samples(1), copy.num_samples(9)) == (0.125, 12, 50)


def test_the_solvers_reach_the_minimiser_with_its_zeros():
    target, sampler = normal(20), hj.BatchedSampler()
    exact, start = soft(target, 0.5), torch.zeros_like(target)

    def loss(w):
        return (w - target).square().sum() / 2

    results = [
        solvers.proximal_gradient(loss, R.L1(0.5), start, sampler=sampler),
        solvers.davis_yin(loss, R.L1(0.2), R.L1(0.3), start, sampler=sampler),
        solvers.douglas_rachford(loss, R.L1(0.5), start, sampler=sampler),
    ]
    for result in results:
        assert result.converged
        torch.testing.assert_close(result.x, exact, atol=1e-4, rtol=0)
    assert torch.equal(results[0].x == 0, exact == 0)
