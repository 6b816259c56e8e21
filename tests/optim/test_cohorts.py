"""Parameters that share launches step exactly as each does under an optimizer of its own."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from oracles import normal
from runs import MAKERS, assert_same_bits, feed, snapshot, through_a_file, with_proximal

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox._kernels import compilers, for_each, launch, stop_deferring
from torch_hjprox._kernels.llvm import runtime as cpu

SHAPES = [(4, 4, 3, 3), (6, 5, 2, 2), (4, 4, 3, 3), (3, 2, 1, 1), (5, 4, 3, 3)]
ADAM = MAKERS[hj.HJProxAdam]


def parameters(shapes=SHAPES):
    return [normal(*shape, seed=i).float().requires_grad_() for i, shape in enumerate(shapes)]


@pytest.fixture
def calls(monkeypatch):
    """Notes each call of compiled code."""
    monkeypatch.setattr(cpu, "execute", spy := mock.Mock(wraps=cpu.execute))
    return spy


def train(make, penalty, *, together, event=lambda optimizer, param: None):
    """Takes five steps. Before the third, something happens to one parameter, or to the leader."""
    params = parameters()
    lists = [params] if together else [[param] for param in params]
    optimizers = [make(some, 0.1, regularizer=penalty) for some in lists]
    for step in range(5):
        for i, param in enumerate(params):
            param.grad = torch.empty_like(param).copy_(normal(*param.shape, seed=9 * step + i))
        for i in {2: [2], 3: [4]}.get(step, ()):
            event(optimizers[0 if together else i], params[i])
        for optimizer in optimizers:
            optimizer.step()
            optimizer.param_groups[0]["lr"] *= 0.9
    states = {param: state for each in optimizers for param, state in each.state.items()}
    return [(param.detach(), states[param]) for param in params]


@with_proximal
@pytest.mark.parametrize(
    "penalty", [None, R.L1(2.0), R.GroupLasso(9.0, dim=0), R.L1(1.0) + R.GroupLasso(5.0, dim=0)]
)
def test_each_update_rule(make, penalty):
    assert_same_bits(train(make, penalty, together=True), train(make, penalty, together=False))


def set_data(change):
    def event(_, param):
        param.data = change(param.data)
        param.grad.data = change(param.grad.data)

    return event


def set_buffer(change):
    def event(optimizer, param):
        buffer = optimizer.state[param]["exp_avg"]
        buffer.data = change(buffer.data)

    return event


def set_grad(change):
    return lambda _, param: setattr(param, "grad", change(param.grad))


def channels_last(x):
    return x.contiguous(memory_format=torch.channels_last)


def all_to_channels_last(optimizer, param):
    for tensor in (param, param.grad, *optimizer.state[param].values()):
        if isinstance(tensor, torch.Tensor):
            tensor.data = channels_last(tensor.data)


def reload(optimizer, _):
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))


EVENTS = {
    "new memory": set_data(lambda x: 2 * x),
    "transposed in its memory": set_data(lambda x: x.transpose(2, 3)),
    "channels last": set_data(channels_last),
    "channels last, with its state": all_to_channels_last,
    "in bfloat16": set_data(torch.Tensor.bfloat16),
    "in float64": set_data(torch.Tensor.double),
    "resized": set_data(lambda x: x[:2].clone()),
    "no gradient": set_grad(lambda grad: None),
    "a gradient in another layout": set_grad(channels_last),
    "a negated gradient": set_grad(torch._neg_view),
    "a lazy zero": set_grad(lambda g: torch._efficientzerotensor(9, *g.shape[1:])[1 : len(g) + 1]),
    "a sparse gradient": set_grad(torch.Tensor.to_sparse),
    "an expanded gradient": set_grad(lambda grad: grad[0].expand(grad.shape)),
    "its own gradient": lambda _, param: setattr(param, "grad", param.detach()),
    "a buffer in new memory": set_buffer(lambda x: 2 * x),
    "a buffer in float64": set_buffer(torch.Tensor.double),
    "a counter edited": lambda optimizer, param: optimizer.state[param].update(mass=0.5),
    "a step as a tensor": lambda optimizer, p: optimizer.state[p].update(step=torch.tensor(2)),
    "a note in the state": lambda optimizer, param: optimizer.state[param].update(note=[1]),
    "the state cleared": lambda optimizer, param: optimizer.state[param].clear(),
    "the state loaded": reload,
    "one more penalty": lambda optimizer, param: optimizer.register(param, R.L1(1.0)),
}


@pytest.mark.parametrize("event", EVENTS.values(), ids=EVENTS)
@pytest.mark.parametrize("penalty", [R.L1(2.0), R.GroupLasso(9.0, dim=0)], ids=repr)
def test_whatever_happens_to_one_of_them(penalty, event):
    together, apart = (train(ADAM, penalty, together=flag, event=event) for flag in (True, False))
    assert_same_bits(together, apart)


def test_a_run_with_changing_settings_matches_adamw():
    def run(cls):
        params, lr = parameters(), torch.tensor(0.1)
        optimizer = cls(params[:3], lr, weight_decay=0.1)
        feed(optimizer, range(2))
        lr.mul_(0.5)
        optimizer.add_param_group({"params": params[3:], "lr": 0.02, "maximize": True})
        feed(optimizer, range(2, 5))
        optimizer = pickle.loads(pickle.dumps(copy.deepcopy(optimizer)))
        first, second = optimizer.param_groups
        second["params"].append(first["params"].pop())
        feed(optimizer, range(5, 8))
        return first["params"] + second["params"]

    torch.testing.assert_close(run(hj.HJProxAdam), run(torch.optim.AdamW))


def test_a_gradient_scaler_skips_the_same_steps_as_under_adamw():
    def run(cls):
        params, scaler = parameters(), torch.amp.GradScaler("cpu")
        optimizer = cls(params, 0.1, weight_decay=0.1)
        for factor in (1.0, 2.0, torch.inf, 3.0):
            optimizer.zero_grad()
            scaler.scale(factor * sum(param.sin().sum() for param in params)).backward()
            scaler.step(optimizer)
            scaler.update()
        return params

    torch.testing.assert_close(run(hj.HJProxAdam), run(torch.optim.AdamW))


def test_a_buffer_that_is_needed_later_is_made_for_each():
    params = parameters()
    feed(optimizer := hj.HJProxAdam(params), range(2))
    optimizer.param_groups[0]["amsgrad"] = True
    feed(optimizer, range(2, 4))
    for state in map(optimizer.state.get, params):
        assert (state["max_exp_avg_sq"] >= state["exp_avg_sq"]).all()


def test_a_strength_may_change_in_a_closure():
    params, penalty = parameters(), R.L1(0.1)
    feed(optimizer := hj.HJProxSGD(params, 1.0, regularizer=penalty), range(2))
    expected = [torch.nn.functional.softshrink(p.detach() - p.grad, 0.7) for p in params]
    optimizer.step(lambda: setattr(penalty, "weight", 0.7))
    torch.testing.assert_close(params, expected)


def test_parameters_that_share_memory_are_stepped_in_turn():
    def run(cls):
        memory = normal(60_000).float()
        feed(cls([memory[i:].requires_grad_() for i in (0, 7)], 0.1, weight_decay=0.5), range(3))
        return memory

    with mock.patch.object(torch, "get_num_threads", lambda: 2):
        torch.testing.assert_close(run(hj.HJProxSGD), run(torch.optim.SGD))


def test_threads_share_a_list_of_small_and_large_tensors(calls):
    def run(cls):
        params = parameters([(3,), (70_000,), (1, 1), (9_000,), (40_001,)])
        feed(cls(params, 0.1, weight_decay=0.1), range(3))
        return params

    with mock.patch.object(torch, "get_num_threads", lambda: 2):
        torch.testing.assert_close(run(hj.HJProxAdam), run(torch.optim.AdamW))
    assert calls.call_args.args[2] == 2


@pytest.mark.parametrize("how", ["regularizer", "register", "penalize"])
def test_tensors_of_any_shapes_take_one_call(how, calls):
    def l1(w):
        return w.abs().sum()

    params = parameters()
    optimizer = ADAM(params, 0.1, regularizer=l1 if how == "regularizer" else None)
    if how == "register":
        optimizer.register(params, l1)
    elif how == "penalize":
        optimizer.penalize(lambda: sum(map(l1, params)))
    feed(optimizer, range(2))
    calls.reset_mock()
    feed(optimizer, [2])
    assert calls.call_count == 1


def test_a_table_that_is_fitted_to_each_step_serves_for_all(calls):
    def run(lists):
        for params in lists:
            optimizer = hj.HJProxSGD(params, 0.1, regularizer=penalty)
            for step in range(2):
                calls.reset_mock()
                feed(optimizer, [step])
                optimizer.param_groups[0]["lr"] /= 2
        return [param for params in lists for param in params]

    penalty, shapes = R.Lq(0.5), [(9,), (2**18,), (70,)]
    apart, together = run([[p] for p in parameters(shapes)]), run([parameters(shapes)])
    assert calls.call_count == 2  # the fit, and the step
    torch.testing.assert_close(together, apart)


def test_autograd_notices_the_step_of_each():
    params = parameters()
    feed(optimizer := ADAM(params, 0.1), range(2))
    losses = [param.square().sum() for param in params]
    optimizer.step()
    for loss in losses:
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()


def test_a_shrunk_storage_is_refused_before_any_moves():
    params = parameters()
    feed(optimizer := ADAM(params, 0.1), range(2))
    before = snapshot(optimizer)
    params[3].grad.untyped_storage().resize_(20)
    with pytest.raises(RuntimeError, match="needs 24 bytes"):
        optimizer.step()
    assert_same_bits(snapshot(optimizer), before)


def add(x, y, factor):
    return x + factor * y


def through_a_temporary(x, y, factor):
    stop_deferring()
    launch(add, [x], x, y.clone(), factor)


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda x, y, factor: launch(add, [x], x, y, factor), 1),
        (lambda x, y, factor: launch(add, [x], x, y.view(y.shape), factor), 3),
        (through_a_temporary, 3),
    ],
)
def test_for_each_is_a_loop(function, count, eager, calls, monkeypatch):
    monkeypatch.setattr(compilers, "FORCE_EAGER", eager)
    xs, ys = ([normal(size, seed=seed) for size in (3, 40, 17)] for seed in (0, 1))
    expected = list(map(add, xs, ys, factors := [0.5, 2.0, -4.0]))
    for_each(function, xs, ys, factors)
    assert_same_bits(xs, expected)
    assert calls.call_count == (0 if eager else count)
