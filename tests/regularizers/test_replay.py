"""A plain function is checked at every use, without being computed."""

import pytest
import torch
from oracles import normal, soft
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hjprox as hj
from torch_hjprox import regularizers as R

X = normal(6)


def into_a_total(w):
    total = torch.zeros((), dtype=w.dtype)
    for part in w.split(2):
        total += part.clone().abs_().sum()
    return total


@pytest.mark.parametrize(
    "fn",
    [
        lambda w: 0.5 * w.abs().sum(),
        lambda w: (w.view(2, 3).T.reshape(-1) - X).abs().mean(),
        lambda w: torch.maximum(w, torch.zeros_like(w))[[0, 2]].sum(),
        into_a_total,
    ],
)
def test_a_function_that_has_not_changed_is_given_no_values(fn):
    given = []
    penalty = R.trace(lambda w: given.append(type(w)) or fn(w), X)
    first = hj.prox(penalty, X, 0.3)
    given.clear()
    assert torch.equal(hj.prox(penalty, X, 0.3), first)
    assert len(given) == 1
    assert given[0] is not torch.Tensor


def test_a_step_makes_no_tensor_of_the_size_of_the_weights():
    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            sizes.append(getattr(result := op(*args, **kwargs or {}), "numel", int)())
            return result

    sizes, w = [], normal(50, 40).float().requires_grad_()
    w.grad = torch.ones_like(w)
    for make in (hj.HJProxSGD, hj.HJProxAdam):
        for penalty in (R.Lq(0.1), R.GroupMCP(0.1, dim=0), R.GroupLasso(0.1, dim=1)):
            (optimizer := make([w], regularizer=penalty)).step()
            with Sizes():
                optimizer.step()
    assert max(sizes) < 100


CHANGES = {
    "a number": lambda now: now.update(factor=2.0),
    "a tensor, behind torch's back": lambda now: now["scales"].numpy().fill(2),
    "one more operation": lambda now: now.update(after=lambda total: 2 * total),
    "which tensor is returned": lambda now: now.update(pick=1),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_any_change_counts_at_once(change):
    now = {"factor": 1.0, "scales": torch.ones(6), "after": lambda total: total, "pick": 0}

    def fn(w):
        try:
            total = now["after"](now["factor"] * (now["scales"] * w.abs()).sum())
        except LookupError:  # swallowing the check's own signal must not hide a change
            return None
        return [total, total + total][now["pick"]]

    penalty = R.trace(fn, X)
    for _ in range(2):
        torch.testing.assert_close(hj.prox(penalty, X, 0.3), soft(X, 0.3))
    change(now)
    for _ in range(2):
        torch.testing.assert_close(hj.prox(penalty, X, 0.3), soft(X, 0.6))


def in_training(fn, shapes):
    """Returns a function that takes a step from ones, and gives how far each parameter moved."""
    params = [torch.ones(shape, dtype=X.dtype, requires_grad=True) for shape in shapes]
    optimizer = hj.HJProxSGD(params, 0.1, regularizer=fn)

    def step():
        for param in params:
            param.data.fill_(1)
            param.grad = torch.zeros_like(param)
        optimizer.step()
        return [round(1 - param.mean().item(), 6) for param in params]

    step(), step()
    return step


def test_one_call_checks_all_the_shapes_that_a_function_cannot_tell_apart():
    calls, shapes = [], [(2, 3), (4, 5), (6,), (7,)]
    for fn, count in (lambda w: w.abs().sum(), 1), (lambda w: w.ndim * w.abs().sum(), 2):
        step = in_training(lambda w, fn=fn: calls.append(1) or fn(w), shapes)
        calls.clear()
        assert step() == [0.1 * count, 0.1 * count, 0.1, 0.1]
        assert len(calls) == count


def into_a_number(w, factor):
    total = torch.tensor(0.0, dtype=w.dtype)
    total += factor.item() * w.abs().sum()
    return total


LATER = {
    "a tensor": (lambda w, a: torch.from_numpy(a)[0] * w.abs().sum(), [0.2, 0.2]),
    "a total": (into_a_number, [0.2, 0.2]),
    "a look at the shape": (
        lambda w, a: w.abs().sum() * (2 if a[0] > 1 and len(w) == 3 else 1),
        [0.1, 0.2],
    ),
    "a look at a like tensor": (
        lambda w, a: w.abs().sum() * (2 if len(torch.ones_like(w)) == 3 and a[0] > 1 else 1),
        [0.1, 0.2],
    ),
}


@pytest.mark.parametrize("name", LATER)
def test_a_change_in_training_counts_at_once_for_each_shape(name):
    (fn, expected), factor = LATER[name], torch.ones(1, dtype=X.dtype).numpy()
    step = in_training(lambda w: fn(w, factor), [(2,), (3,)])
    assert step() == [0.1, 0.1]
    factor[0] = 2
    assert step() == step() == expected


def test_a_function_may_keep_what_it_computes():
    kept = []
    penalty = R.trace(lambda w: kept.append(total := w.abs().sum()) or total, X)
    hj.prox(penalty, X, 0.3)
    assert torch.stack(kept).isfinite().all()
