"""The experiments of the splitting paper. It gives sizes, but no strengths: those are ours."""

import math
from functools import partial

import cvxpy as cp
import numpy as np
import pathway_files
import pathways
import scipy.sparse
import skimage
import torch
from torch.nn.functional import avg_pool2d, pad

from torch_hjprox import regularizers as R
from torch_hjprox import solvers

from .run import Experiment, by_cvxpy, compare_all, randn

davis_yin = partial(solvers.davis_yin, newton=False)  # the experiments are about the splitting


def squares(residual):
    """Half the squared norm of an affine function, as a regularizer with a closed form inside."""
    return R.Composed(R.ElasticNet(0.0, 1.0), residual)


class Regression:
    """A least-squares loss in the forms that the methods and CVXPY take."""

    def __init__(self, x, y):
        self.x, self.y, self.term = x, y, squares(lambda w: x @ w - y)
        self.zero = x.new_zeros(x.shape[1], *y.shape[1:])
        self.step = 1 / torch.linalg.matrix_norm(x, 2).item() ** 2

    @classmethod
    def of(cls, samples, truth):
        """Gaussian features, and outcomes with a little noise."""
        x = randn(samples, len(truth))
        return cls(x, x @ truth.double() + 0.1 * randn(samples, *truth.shape[1:]))

    def loss(self, w):
        """The loss in torch."""
        return (self.x @ w - self.y).square().sum() / 2

    def by_cvxpy(self, penalty, **options):
        """CVXPY's result with a penalty added."""
        x, y = self.x.numpy(), self.y.numpy()
        return by_cvxpy(
            self.zero.shape, lambda w: cp.sum_squares(x @ w - y) / 2 + penalty(w), **options
        )


def lasso(run):
    size = run.size(500, 20)
    fit = Regression.of(size // 2, (torch.arange(size) - 0.8 * size).div(size / 50).floor() == 0)
    shared = fit.by_cvxpy(lambda w: 5 * cp.norm1(w))[0], 400, fit.step, 5 * size**0.5
    solve = partial(solvers.proximal_gradient, fit.loss, R.L1(5.0), fit.zero, accelerated=False)
    yield Experiment("lasso, proximal gradient", solve, *shared)
    solve = partial(solvers.proximal_point, fit.term + R.L1(5.0), fit.zero)
    yield Experiment("lasso, proximal point", solve, *shared)


def multitask(run):
    rows, tasks = run.size((30, 9), (6, 3))
    fit = Regression.of(50, randn(rows, 2) @ randn(2, tasks) * (torch.arange(rows) % 2)[:, None])
    least, _ = fit.by_cvxpy(
        lambda w: 5 * (cp.normNuc(w) + cp.sum(cp.norm(w, axis=1)) + cp.sum(cp.norm(w, axis=0)))
    )
    f, g = fit.term + R.NuclearNorm(5.0), R.GroupLasso(5.0, dim=0) + R.GroupLasso(5.0, dim=1)
    solve = partial(solvers.douglas_rachford, f, g, fit.zero)
    yield Experiment("multitask, Douglas-Rachford", solve, least, 400, fit.step, 100)


def trend(run):
    size = run.size(256, 24)
    t = torch.linspace(0, 1, size, dtype=torch.float64)
    y = (t * (1 - t)).sqrt() * (2.1 * math.pi / (t + 0.05)).sin() + 0.05 * randn(size)  # Doppler
    least, _ = by_cvxpy(size, lambda w: cp.sum_squares(w - y.numpy()) / 2 + cp.norm1(cp.diff(w, 3)))
    solve = partial(
        solvers.douglas_rachford, squares(lambda w: w - y), R.TotalVariation(1.0, order=3), y
    )
    hybrid = {"options": {"tol": 1e-7}, "sampled": lambda sampler: (None, sampler)}
    yield Experiment("trend filtering, Douglas-Rachford", solve, least, 400, 1e-3, 60, **hybrid)


def sparse_groups(run):
    fit = Regression.of(300, randn(60) * (torch.arange(60) < 20) * (torch.arange(60) % 2))
    groups = torch.arange(60).view(6, 10)
    least, _ = fit.by_cvxpy(
        lambda w: 20 * cp.sum(cp.norm(w[groups.numpy()], axis=1)) + 5 * cp.norm1(w)
    )
    solve = partial(davis_yin, fit.loss, R.L1(5.0), R.GroupLasso(20.0, groups=groups), fit.zero)
    yield Experiment("sparse group lasso, Davis-Yin", solve, least, 400, fit.step, 50)


def deblurring(run):
    side = run.size(64, 8)
    image = avg_pool2d(torch.tensor(skimage.data.camera() / 255)[None], 512 // side)[0]
    band = scipy.sparse.diags([0.25, 0.5, 0.25], [-1, 0, 1], (side, side))
    blur = torch.tensor(band.toarray())
    y = blur @ image @ blur + 0.02 * randn(side, side)

    def gradient(w):
        return torch.stack([pad(w.diff(dim=0), (0, 0, 0, 1)), pad(w.diff(dim=1), (0, 1))])

    def objective(w):
        down = cp.vstack([cp.diff(w, axis=0), np.zeros((1, side))])
        across = cp.hstack([cp.diff(w, axis=1), np.zeros((side, 1))])
        variation = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))
        return cp.sum_squares(band @ w @ band - y.numpy()) / 2 + 0.01 * variation

    f, g = squares(lambda w: blur @ w @ blur - y), R.GroupLasso(0.01, dim=(1, 2))
    solve, least = (
        partial(solvers.primal_dual, f, g, gradient, y),
        by_cvxpy((side, side), objective)[0],
    )
    hybrid = {"options": {"tol": 1e-5}, "sampled": lambda sampler: (None, sampler)}
    yield Experiment("TV deblurring, primal-dual", solve, least, 100, 1.0, 0.03 * side, **hybrid)


def non_negative(run):
    size = run.size(500, 20)
    fit = Regression.of(size // 2, randn(size).abs() * (torch.arange(size) % 10 == 0))
    shared = fit.by_cvxpy(lambda w: 5 * cp.sum(w), nonneg=True)[0], 400, fit.step, 5 * size**0.5
    solve = partial(davis_yin, fit.loss, R.NonNegative(), R.L1(5.0), fit.zero)
    yield Experiment("non-negative lasso, hybrid", solve, *shared, sampled=lambda s: (None, s))
    yield Experiment("non-negative lasso, fully sampled", solve, *shared)
    solve = partial(solvers.proximal_point, fit.term + R.L1(5.0) + R.NonNegative(), fit.zero)
    yield Experiment("non-negative lasso, proximal point", solve, *shared)


def pathway_problem(x, y, groups, l1, strength):
    """Default Davis-Yin on a mean squared error, and CVXPY's result."""
    fit = Regression(*(part / len(y) ** 0.5 for part in pathways.standardise(x, y)))
    sizes = [math.sqrt(len(group)) for group in groups]
    penalty = R.OverlappingGroupLasso(strength, groups, sizes)
    reference = fit.by_cvxpy(
        lambda w: (
            l1 * cp.norm1(w)
            + strength * sum(size * cp.norm(w[g]) for size, g in zip(sizes, groups, strict=True))
        )
    )
    return partial(davis_yin, fit.loss, R.L1(l1), penalty, fit.zero), fit.step, reference


def read_p53(run):
    if run.data is None or run.quick:
        print("p53 is left out: it needs --data, and a full run.\n")
        return None
    genes, x, y = pathway_files.read_expression(run.data / "p53/expression.csv")
    return x, y, list(pathway_files.read_pathways(run.data / "p53/pathways.gmt", genes)[0].values())


def genes(run):
    """The paper's GSE2034 is not at hand. These stand in: p53, and made-up data of its size."""
    samples, size, count = run.size((286, 13_237, 298), (15, 100, 8))
    covered = int(0.41 * size)
    groups = [torch.randperm(covered)[: 5 + i % covered // 4].tolist() for i in range(count)]
    x, truth = randn(samples, size), torch.zeros(size, dtype=torch.float64)
    truth[groups[0] + groups[4]] = 1.0
    problems = {"synthetic genes": (x, x @ truth + randn(samples), groups, 0.3, 0.05)}
    if (p53 := read_p53(run)) is not None:
        problems["p53"] = (*p53, 0.01, 0.01)
    for name, problem in problems.items():
        solve, step, (least, _) = pathway_problem(*problem)
        size = problem[0].shape[1]
        shared = least, 50, step, 4 * problem[4] * size**0.5
        yield Experiment(f"{name}, Davis-Yin", solve, *shared, sampled=lambda s: (None, s))


def problems(run):
    makers = lasso, multitask, trend, sparse_groups, deblurring, non_negative
    compare_all(run, (experiment for make in makers for experiment in make(run)), 9)


PARTS = {
    "splitting": problems,
    "genes": lambda run: compare_all(run, genes(run), 2),
}
