"""The error of opaque blocks against the values used, beside Monte Carlo at its best δ."""

import argparse
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import torch_hjprox as hj
from torch_hjprox import regularizers as R

from .measure import error, table

BUDGETS = {10: [1000, 3000, 10_000], 100: [20_000, 60_000, 200_000]}
DELTAS = [10.0**k for k in (-2, -1, -0.5, 0, 0.5, 1, 2)]


def norms(size):
    """Each norm in torch and in CVXPY, and a step at which its kinks matter."""
    slopes = torch.linspace(1, 0.1, size, dtype=torch.float64)
    return {
        "L1": (lambda y: y.abs().sum(-1), cp.norm1, 0.5),
        "L2": (lambda y: y.norm(dim=-1), cp.norm2, 0.5 * size**0.5),
        "L∞": (lambda y: y.abs().amax(-1), cp.norm_inf, 0.2 * size),
        "TV": (lambda y: y.diff().abs().sum(-1), cp.tv, 0.5),
        "sorted L1": (
            lambda y: y.abs().sort(descending=True).values @ slopes,
            lambda y: cp.dotsort(cp.abs(y), slopes.numpy()),
            0.5,
        ),
    }


def exact_prox(formula, x, step):
    y = cp.Variable(len(x))
    cp.Problem(cp.Minimize(step * formula(y) + cp.sum_squares(y - x.numpy()) / 2)).solve("CLARABEL")
    return torch.tensor(y.value)


def errors(fn, formula, step, x, budgets):
    """At each budget, our error on the worst block, and Monte Carlo's on the first."""
    exact, penalty = [exact_prox(formula, row, step) for row in x], R.Blockwise(fn, size=x.shape[1])
    ours, theirs = [], []
    for budget in budgets:
        p = hj.prox(penalty, x, step, sampler=hj.AdaptiveSampler(budget=budget))
        ours.append(max(map(error, p, exact, x)))
        by_delta = []
        for delta in DELTAS:
            p = hj.prox(penalty, x[0], step, sampler=hj.MonteCarloSampler(delta, budget))
            by_delta.append(error(p, exact[0], x[0]))
        theirs.append(min(by_delta))
    return ours, theirs


def rows(axes, quick):
    for ax, (size, budgets) in zip(axes, BUDGETS.items(), strict=True):
        budgets = [budget // 20 for budget in budgets[1:]] if quick else budgets
        x = torch.randn(2 if quick or size > 10 else 20, size, dtype=torch.float64)
        for i, (name, problem) in enumerate(norms(size).items()):
            ours, theirs = errors(*problem, x, budgets)
            ax.loglog(budgets, ours, "o-", color=f"C{i}", label=name)
            ax.loglog(budgets, theirs, "x:", color=f"C{i}")
            yield name, size, f"{budgets[-1]:,}", f"{ours[-1]:.1e}", f"{theirs[-1]:.1e}"
        ax.set(title=f"blocks of {size}", xlabel="values per block", ylabel="error", ylim=(1e-5, 2))
        ax.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
        ax.set_xticks([], minor=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the values")
    parser.add_argument("--figure", default="blocks.png", help="where to save the figure")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.InaccurateProxWarning)  # the error is what we measure
        header = ["norm", "size", "values", "AdaptiveSampler", "MonteCarloSampler"]
        table(header, rows(axes, args.quick))
    axes[1].legend(loc="lower left", ncols=3)
    figure.suptitle("Solid: AdaptiveSampler. Dotted: MonteCarloSampler at its best δ.")
    figure.savefig(args.figure, dpi=90)


if __name__ == "__main__":
    main()
