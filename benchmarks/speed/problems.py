"""Whole problems in float64, beside the packages that can solve them.

Each method gets the least effort that reaches the goal: a number of iterations, or a tolerance. It
is found beforehand, with the answer in hand, and only the run at that effort is timed. A peer
that is far slower is run once, and "under" marks one that was stopped before it reached the goal.
"""

import functools
import gc
import math
import time
import warnings

import copt
import copt.penalty
import cvxpy as cp
import numpy as np
import pathway_files
import pathways
import pylops
import pyproximal
import scipy.sparse
import skglm
import skimage
import torch
from copt.tv_prox import prox_tv2d

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox import solvers

from ..measure import bytes_in_use, error, peak_bytes, ratios, table, timings

ITERATIONS = sorted({math.ceil(1.09**k) for k in range(130)})
TOLERANCES = [10 ** (-k / 8) for k in range(4, 80)]
PATIENCE = 12  # seconds; a method that needs more than this has not reached the goal
FAR_SLOWER = 50  # a peer that takes this many times as long as ours is not timed closely
ROW_SECONDS = 4
STRENGTH = 0.1


def least_effort(solve, ladder, reached, patience):
    """A run at the first rung that reaches the goal, and whether there is one."""
    low = high = 0
    while True:
        start, answer = time.perf_counter(), solve(ladder[high])
        duration = time.perf_counter() - start
        if reached(answer):
            break
        # A run of one iteration is slow only if it compiles something.
        if high + 8 >= len(ladder) or (duration > patience and ladder[high] != 1):
            return functools.partial(solve, ladder[high]), False
        low, high = high + 1, high + 8
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if reached(solve(ladder[middle])) else (middle + 1, high)
    return functools.partial(solve, ladder[high]), True


def race(name, methods, reached, most_rounds):
    """A row for each peer. The first method is ours."""

    def prepare(method, patience):
        job, finished = least_effort(*method, lambda x: reached(as_array(x)), patience)
        before = bytes_in_use()
        times = []
        peak = peak_bytes(lambda: times.extend(*timings([job], 1, warm=False)))
        return job, finished, times[0], round((peak - before) / 2**20)

    (_, first), *peers = methods.items()
    ours, we_finished, our_time, our_memory = prepare(first, PATIENCE)
    patience = PATIENCE if most_rounds == 1 else min(1 + FAR_SLOWER * our_time, PATIENCE)
    for peer, method in peers:
        theirs, finished, duration, memory = prepare(method, patience)
        if not we_finished:
            shown = "we did not finish"
        elif not finished:
            shown = f"under {math.ceil(100 * our_time / duration) / 100:.2f}"
        elif duration > patience:
            shown = f"{our_time / duration:.3f} (one run)"
        else:
            rounds = min(max(int(ROW_SECONDS / (our_time + duration)), 3), most_rounds)
            (shown,) = ratios([ours], theirs, rounds, warm=False)
        yield name, peer, shown, our_memory, memory


def as_array(x):
    return (x.cpu().numpy() if isinstance(x, torch.Tensor) else np.asarray(x)).ravel()


def total_variation(side, isotropic, errors, rounds):
    """PyProximal has only the isotropic kind, and copt only the other."""
    clean = skimage.data.camera()[:: 512 // side, :: 512 // side] / 255
    image = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    x, penalty = torch.tensor(image), R.TotalVariation(STRENGTH, (0, 1), isotropic=isotropic)

    def ours(tol):
        return hj.prox(penalty, x, 1.0, sampler=hj.AdaptiveSampler(tol=tol))

    def peer(count):
        if isotropic:
            return pyproximal.TV(image.shape, STRENGTH, count, rtol=0).prox(image.ravel(), 1.0)
        return prox_tv2d(image.ravel(), STRENGTH, side, side, max_iter=count, tol=0)

    exact = ours(min(errors) / 10).cpu().flatten()  # by its duality gap; the peer's runs confirm it
    methods = {
        "ours": (ours, TOLERANCES),
        "PyProximal" if isotropic else "copt": (peer, ITERATIONS),
    }
    for most in errors:

        def reached(y, most=most):
            return error(torch.from_numpy(y), exact, x.cpu().flatten()) <= most

        name = f"{'isotropic ' * isotropic}TV prox, {side} × {side}, to {most:g}"
        yield from race(name, methods, reached, rounds)


def regression(name, x, y, l1, groups, strength, rounds):
    """A mean squared error plus L1, and any overlapping groups, to 1e-5 of the least objective."""
    a, b, size = x.cpu().numpy(), y.cpu().numpy(), x.shape[1]
    roots = np.sqrt([len(group) for group in groups])
    square = copt.loss.SquareLoss(a, b)

    def by_cvxpy(tol):
        w = cp.Variable(size)
        norms = sum(root * cp.norm(w[group]) for root, group in zip(roots, groups, strict=True))
        total = cp.sum_squares(a @ w - b) / (2 * len(b)) + l1 * cp.norm1(w) + strength * norms
        options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol)
        cp.Problem(cp.Minimize(total)).solve(solver="CLARABEL", **options)
        return w.value

    def objective(w):
        norms = np.dot(roots, [np.linalg.norm(w[group]) for group in groups])
        return square(w) + l1 * np.abs(w).sum() + strength * norms

    def loss(w):
        return (x @ w - y).square().mean() / 2

    def ours(count):
        problem = loss, *penalties, x.new_zeros(size)
        solve = solvers.davis_yin if groups else solvers.proximal_gradient
        return solve(*problem, sampler=hj.AdaptiveSampler(), max_iterations=count).x

    penalties = [R.L1(l1), *([R.OverlappingGroupLasso(strength, groups, roots)] if groups else [])]
    peers = group_peers(square, l1, groups, strength * roots) if groups else lasso_peers(square, l1)
    methods = {"ours": (ours, ITERATIONS), "CVXPY": (by_cvxpy, TOLERANCES[20::2]), **peers}
    least = objective(by_cvxpy(1e-9) if groups else peers["skglm"][0](1e-12))
    yield from race(name, methods, lambda w: objective(w) <= least * (1 + 1e-5), rounds)


def lasso_peers(square, l1):
    a, b, zero = square.A, square.b, np.zeros(square.A.shape[1])

    def by_skglm(tol):
        return skglm.Lasso(l1, tol=tol, fit_intercept=False).fit(a, b).coef_

    def by_copt(count):
        options = {"jac": True, "tol": 0, "max_iter": count}
        prox = copt.penalty.L1Norm(l1).prox
        return copt.minimize_proximal_gradient(square.f_grad, zero, prox, **options).x

    def by_pyproximal(count):
        terms = pyproximal.L2(pylops.MatrixMult(a), b, sigma=1 / len(b)), pyproximal.L1(l1)
        solve = pyproximal.optimization.primal.ProximalGradient
        return solve(*terms, zero, tau=step, niter=count, acceleration="fista")

    step = len(b) / np.linalg.norm(a, 2) ** 2  # which it is given for free
    return {
        "skglm": (by_skglm, TOLERANCES),
        "copt": (by_copt, ITERATIONS),
        "PyProximal": (by_pyproximal, ITERATIONS),
    }


def group_peers(square, l1, groups, strengths):
    """Groups cannot overlap in copt, so its primal-dual method is given copies of the entries."""
    indices, sizes = np.concatenate(groups), [len(group) for group in groups]
    copies = scipy.sparse.identity(square.A.shape[1], format="csr")[indices]
    starts = np.cumsum([0, *sizes[:-1]])

    def shrink(v, step):  # its own GroupL1 loops in Python, and has no weights
        norms = np.sqrt(np.add.reduceat(v * v, starts)).clip(min=1e-300)
        return v * np.repeat((1 - step * strengths / norms).clip(min=0), sizes)

    def by_copt(count):
        proxes, zero = (copt.penalty.L1Norm(l1).prox, shrink), np.zeros(copies.shape[1])
        return copt.minimize_primal_dual(square.f_grad, zero, *proxes, copies, 0, count).x

    return {"copt": (by_copt, ITERATIONS)}


def regression_rows(options):
    samples, size, rounds = (20, 100, 1) if options.quick else (400, 3000, 41)
    x = torch.randn(samples, size, dtype=torch.float64)
    y = x[:, : samples // 10].sum(1) + torch.randn(samples)
    yield from regression(f"lasso, {samples} × {size}", x, y, 0.1, [], 0, rounds)
    if options.quick or options.data is None:
        groups = torch.arange(size // 2).unfold(0, 10, 5).tolist()
        yield from regression(
            "a chain of groups", x[:, : size // 2].contiguous(), y, 0.05, groups, 0.05, rounds
        )
        return
    genes, x, y = pathway_files.read_expression(options.data / "p53/expression.csv")
    groups = list(pathway_files.read_pathways(options.data / "p53/pathways.gmt", genes)[0].values())
    x, y = (part.to(options.device) for part in pathways.standardise(x, y))
    for l1, strength in ((0.02, 0.002), (0.01, 0.01)):
        yield from regression(f"p53, {l1} and {strength}", x, y, l1, groups, strength, rounds)


def denoising_rows(options):
    side, errors, rounds = (16, [1e-2], 1) if options.quick else (512, [1e-2, 1e-3], 5)
    for isotropic in (False, True):
        yield from total_variation(side, isotropic, errors, rounds)


def compare(rows, options):
    gc.freeze()  # or each measurement of memory would first walk through all that was imported
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # every method is stopped early, on purpose
            table(["problem", "beside", "time ratio", "peak MiB", "the peer's"], rows(options))
    finally:
        gc.unfreeze()


regressions = functools.partial(compare, regression_rows)
denoising = functools.partial(compare, denoising_rows)
