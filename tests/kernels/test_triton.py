"""Each Triton kernel against the eager fallback: on a GPU if one is named, or else interpreted."""

import contextlib
import inspect
import math
from unittest import mock

import loops
import pytest
import steps
import torch
from oracles import decades, normal, soft
from steps import offset

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox._kernels import compilers, launch, softmax_sums
from torch_hjprox._kernels.triton import runtime as cuda
from torch_hjprox._kernels.triton import tiling

pytest.importorskip("triton")
pytestmark = [pytest.mark.any_device, pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")]


@pytest.fixture
def launches(monkeypatch):
    """Sends tensors the way that they go on a GPU, and notes Triton's launches."""
    monkeypatch.setattr(cuda, "try_launch", spy := mock.Mock(wraps=cuda.try_launch))
    on_cpu = torch.get_default_device().type == "cpu"
    with steps.as_on_a_gpu() if on_cpu else contextlib.nullcontext():
        yield spy


def eagerly(function):
    with mock.patch.object(compilers, "FORCE_EAGER", True):
        return function()


def transposed(x):
    """The same values, with the dimensions the other way round in memory."""
    order = list(range(x.ndim))[::-1]
    return x.float().permute(order).contiguous().permute(order)


def with_gaps(x):
    return torch.stack([x.float()] * 2, -1)[..., 0]


FORMS = [torch.Tensor.double, torch.Tensor.bfloat16, torch.Tensor.half, transposed, with_gaps]
CASES = [
    *((name, form) for name in steps.STEPS for form in (torch.Tensor.float, offset)),
    *((name, form) for name in ("short table", "rows") for form in FORMS),
    *((name, torch.Tensor.double) for name in ("Newton", "columns", "ragged")),
]


@pytest.mark.parametrize(("name", "form"), CASES)
def test_a_step_equals_the_eager_fallback(name, form, launches):
    expected = eagerly(lambda: steps.run(steps.build(name, form), 2))
    assert not launches.called
    found = steps.run(steps.build(name, form), 2)
    assert launches.called
    torch.testing.assert_close(found, expected)
    assert all(torch.equal(a == 0, b == 0) for a, b in zip(found, expected, strict=True))


@pytest.mark.parametrize("name", [name for name in steps.SAMPLED if name != "annealed blocks"])
def test_a_sampled_step_equals_the_eager_fallback(name, launches):
    expected = eagerly(lambda: steps.run(steps.build_sampled(name), 1))
    found = steps.run(steps.build_sampled(name), 1)
    assert launches.called
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("size", [1, 511, 512, 513, 1026])
@pytest.mark.parametrize("start", [3, 4])
def test_a_prox_is_right_and_writes_no_other_entry(size, start, launches):
    x = decades(size)
    padded = torch.nn.functional.pad(x, (start, 40), value=7.0)
    inner = padded[start:-40].requires_grad_()
    inner.grad = torch.zeros_like(x)
    hj.HJProxSGD([inner], 0.5, regularizer=R.Elementwise(torch.abs)).step()
    assert launches.call_count == 1
    expected = torch.nn.functional.pad(soft(x, 0.5), (start, 40), value=7.0)
    torch.testing.assert_close(padded, expected)


@pytest.mark.parametrize(
    ("shape", "dim", "start", "vectors"),
    [
        ((6, 8), 0, 4, [True, True]),
        ((6, 8), 0, 2, [False, False]),
        ((8, 6), 0, 4, [True, False]),
        ((6, 8), 1, 4, [True, True]),
        ((8, 6), 1, 4, [True, False]),
        ((4, 4, 3), 1, 4, [True, False]),
        ((3, 3, 4), 1, 4, [True, True]),
    ],
)
def test_alignment_is_promised_only_where_it_holds(shape, dim, start, vectors, launches):
    """The interpreter ignores the promise. A GPU would fault on a false one."""
    weights = torch.ones(start + math.prod(shape))[start:].view(shape).requires_grad_()
    weights.grad = torch.ones(shape)
    hj.HJProxSGD([weights], 0.1, regularizer=R.GroupLasso(1.0, dim=dim)).step()
    sources = [inspect.getsource(call.args[0]()) for call in launches.call_args_list]
    assert ["multiple_of" in source for source in sources] == vectors


@pytest.mark.parametrize(("penalty", "each"), [(R.L1(1.0), 1), (R.GroupLasso(1.0, dim=0), 1)])
def test_many_tensors_share_a_launch(penalty, each, launches):
    def step():
        shapes = [(4 + i % 3 * 5, 20 + 4 * i) for i in range(11)]
        params = [normal(*shape, seed=i).float().requires_grad_() for i, shape in enumerate(shapes)]
        for param in params:
            param.grad = param.detach().cos()
        return steps.run(hj.HJProxAdam(params, 0.1, regularizer=penalty), 2)

    torch.testing.assert_close(step(), eagerly(step))
    assert launches.call_count == 2 * each  # merged at first, and then as a cohort


@pytest.fixture
def split_sooner(monkeypatch):
    """Splits groups that are short enough to interpret, and fills scratch memory with NaN."""
    monkeypatch.setattr(tiling, "_SHORT_LOOP", 0)
    monkeypatch.setattr(tiling, "choose", tiling.choose.__wrapped__)
    empty = torch.empty

    def poisoned(*args, **kwargs):
        tensor = empty(*args, **kwargs)
        return tensor.fill_(math.nan) if tensor.is_floating_point() else tensor

    monkeypatch.setattr(torch, "empty", poisoned)


@pytest.mark.parametrize(
    ("shape", "dim"),
    [((300, 35), 1), ((129, 3), 1), ((5, 333), 0), ((1, 1500), 0), ((270, 2, 3), 1)],
)
def test_long_groups_are_split_between_blocks(shape, dim, launches, split_sooner):
    x = normal(*shape)
    norms = x.square().sum([d for d in range(x.ndim) if d != dim], keepdim=True).sqrt()
    weight = 0.999 * float(norms.median())
    weights = x.clone().requires_grad_()
    weights.grad = torch.zeros_like(x)
    hj.HJProxSGD([weights], 1.0, regularizer=R.GroupLasso(weight, dim=dim)).step()
    assert launches.call_count == 3  # the update, the norms and the scaling
    torch.testing.assert_close(weights.detach(), x * (1 - weight / norms).clamp(min=0))


def test_long_index_groups_are_split_too(launches, split_sooner):
    penalty = R.GroupLasso(3.0, groups=[range(0, 1400, 2), range(1, 300, 2)])

    def step():
        return steps.run(steps.build("ragged", torch.Tensor.double, penalty, [(1900,)]), 1)

    torch.testing.assert_close(step(), eagerly(step))
    assert launches.call_count == 3


def test_split_groups_under_adam_do_not_depend_on_other_tensors(launches, split_sooner):
    def step(*shapes):
        return steps.run(steps.build("columns", torch.Tensor.double, shapes=shapes), 1)[-1]

    alone = step((130, 4))
    assert launches.call_count == 8  # the update, six rounds of sums and the scaling
    torch.testing.assert_close(alone, eagerly(lambda: step((130, 4))))
    assert torch.equal(step((140, 4), (130, 4)), alone)
    assert launches.call_count == 16


@pytest.mark.parametrize(
    ("shape", "dim"), [((3, 37), 0), ((9, 3), 0), ((3, 37), 1), ((131, 5), 1), ((2, 600), 0)]
)
def test_a_loop_on_the_norms(shape, dim, launches, split_sooner):
    x = normal(*shape) * 9
    halvings = x.norm(dim=1 - dim, keepdim=True).log2().ceil().clamp(min=0)
    torch.testing.assert_close(loops.normalize(x.clone(), dim), x / 2**halvings)
    assert launches.called


@pytest.mark.filterwarnings("ignore:invalid value")  # in the lanes that hold no group
def test_a_group_with_a_denormal_norm_vanishes(launches, monkeypatch):
    """Triton 3.3 compiles a division that takes denormals for zero, so the interpreter's must."""
    from triton.runtime import interpreter

    def divide(_, a, b):
        top, bottom = (x.data * (abs(x.data) >= 2.0**-126) for x in (a, b))
        return interpreter.TensorHandle(top / bottom, a.dtype.scalar)

    monkeypatch.setattr(interpreter.InterpreterBuilder, "create_precise_divf", divide)
    weights = torch.tensor([[1e-40, 0.0], [3.0, 4.0]], requires_grad=True)
    weights.grad = torch.zeros_like(weights)
    hj.HJProxSGD([weights], 1.0, regularizer=R.GroupLasso(2.5, dim=0)).step()
    assert weights.tolist() == [[0.0, 0.0], [1.5, 2.0]]


@pytest.mark.parametrize("limit", [-1.0, 1.0])
def test_a_test_of_a_number_joins_a_test_of_entries(limit, launches):
    x = torch.tensor([-2.0, 3.0])
    launch(lambda x, limit: torch.where((limit > 0) & ~(x <= limit), limit, x), [x], x, limit)
    assert x.tolist() == [-2.0, 1.0 if limit > 0 else 3.0]


def test_loops_on_the_data_hashing_and_bit_casts(launches):
    count, _, drawn = found = loops.run(37)
    assert launches.call_count == 2
    assert count[[0, 1, 2, 6, 26]].tolist() == [0, 1, 7, 16, 111]
    assert len(drawn.unique()) == 37
    torch.testing.assert_close(found, eagerly(lambda: loops.run(37)), rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 17, 1), (1, 513, 65), (2, 33, 3)])
@pytest.mark.parametrize("form", [torch.Tensor.double, offset, transposed])
def test_the_softmax_reduction(shape, form, launches):
    points, scores = form(normal(*shape)), -normal(*shape[:2], seed=1).square()
    scores[:, 1::4] = -torch.inf
    mass, squares, moment = softmax_sums(scores, points)
    assert launches.called
    mean = (scores.softmax(1)[..., None] * points).sum(1)
    torch.testing.assert_close(moment / mass[:, None], mean)
    torch.testing.assert_close(mass.log(), scores.logsumexp(1))
    torch.testing.assert_close(squares.log(), (2 * scores).logsumexp(1))


def test_monte_carlo_equals_the_eager_fallback(launches):
    def prox():
        return hj.prox(R.L1(1.0), normal(3), 0.1, sampler=hj.MonteCarloSampler(1.0, 600))

    found = prox()
    assert launches.called
    with mock.patch.object(cuda, "supports", lambda tensor: False):
        torch.testing.assert_close(found, prox())
