"""Training steps that between them use every kernel."""

import contextlib
from unittest import mock

import torch
from oracles import normal, two_of_four
from runs import MAKERS, VALUES_ONLY

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox._kernels.triton import runtime as cuda
from torch_hjprox._prox.coupled import effort, overlaps
from torch_hjprox.sampling.tables import reader

SGD, ADAM, NAGGS, DYS = MAKERS.values()
RAGGED = [[0, 7, 30], [1, 2], range(40, 345), [3]]


def plain_sgd(params, lr, **options):
    return hj.HJProxSGD(params, lr, weight_decay=0.1, **options)


def amsgrad(params, lr, **options):
    return hj.HJProxAdam(params, lr, amsgrad=True, **options)


def lopsided(w):
    return torch.maximum(2 * w, -w).tanh()


def sparse_groups():
    return R.L1(0.3) + R.GroupLasso(3.0, dim=0)


# An optimizer, a penalty and the parameters' shapes. No size is a multiple of a block's.
STEPS = {
    "short table": (SGD, lambda: R.L1(3.0), [(1,), (1023,), (5, 205)]),
    "Newton": (amsgrad, lambda: R.Lq(3.0), [(1100,)]),
    "bisection": (plain_sgd, lambda: R.Elementwise(lopsided), [(301,)]),
    "rows": (NAGGS, lambda: R.GroupMCP(5.0, dim=0), [(5, 300), (3, 2, 3, 3)]),
    "columns": (ADAM, lambda: R.GroupLasso(3.0, dim=1), [(37, 35)]),
    "aligned columns": (ADAM, lambda: R.GroupMCP(5.0, dim=1), [(19, 36)]),
    "short slices": (SGD, lambda: R.GroupLasso(3.0, dim=1), [(3, 130, 3)]),
    "ragged": (SGD, lambda: R.GroupLasso(3.0, groups=RAGGED, group_weights=[1, 0, 9, 2]), [(350,)]),
    "split": (DYS, sparse_groups, [(9, 31)]),
    "overlap": (
        SGD,
        lambda: R.OverlappingGroupLasso(3.0, torch.arange(8300).unfold(0, 10, 5)),
        [(8300,)],
    ),
    "differences": (SGD, lambda: R.TotalVariation(0.3, (0, 1), isotropic=True), [(23, 25)]),
}


def offset(x):
    """The same values in float32, at an address that is not aligned."""
    return x.new_empty(x.numel() + 1, dtype=torch.float32)[1:].view(x.shape).copy_(x)


SAMPLED = {
    "sampled": (lambda: R.Lq(0.3), hj.BatchedSampler()),
    "smoothed": (lambda: R.L1(0.3), hj.BatchedSampler(0.1)),
    "noisy": (lambda: R.Elementwise(lambda w: (w + 0.1 * torch.randn_like(w)).abs()), None),
    "sampled rows": (lambda: R.GroupLasso(0.3, dim=0), hj.BatchedSampler()),
    "blocks": (lambda: R.Blockwise(two_of_four, size=4), None),
    "annealed blocks": (lambda: R.Blockwise(lambda y: y.abs().amax(-1), size=2), None),
}
"""A penalty and a sampler for each of the batched sampler's kernels."""


def build_sampled(name):
    """As `build`, for one of `SAMPLED`. It is tiny, since Triton's interpreter is slow."""
    (penalty, sampler), param = SAMPLED[name], normal(3, 4).float().requires_grad_()
    param.grad = normal(3, 4, seed=1).float()
    return SGD([param], 0.1, regularizer=penalty(), sampler=sampler)


def build(name, convert, penalty=None, shapes=None):
    """An optimizer whose parameters are ``convert`` of some float64 tensors, with gradients."""
    make, usual, usual_shapes = STEPS[name]
    shapes = shapes or usual_shapes
    params = [convert(normal(*shape) / 2).requires_grad_() for shape in shapes]
    for param in params:
        param.grad = convert(normal(*param.shape, seed=1))
    return make(params, 0.1, regularizer=penalty or usual(), sampler=VALUES_ONLY)


def run(optimizer, steps):
    """Takes steps at a changing rate, and returns the weights."""
    (group,) = optimizer.param_groups
    for _ in range(steps):
        optimizer.step()
        group["lr"] *= 0.9
    return [param.detach() for param in group["params"]]


@contextlib.contextmanager
def as_on_a_gpu():
    """Sends CPU tensors the way that they go on a GPU."""

    def on_the_host(*args, find=reader.fit_newton_rows):
        with mock.patch.object(cuda, "supports", lambda tensor: False):
            return find(*args)

    with (
        mock.patch.object(cuda, "supports", lambda tensor: True),
        mock.patch.object(effort, "_is_remote", lambda tensor: True),
        mock.patch.object(overlaps.Overlaps, "of", lambda term, y: None),
        mock.patch.object(reader, "fit_newton_rows", on_the_host),
    ):
        yield
