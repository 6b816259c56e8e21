"""Selects the pathways that predict an outcome, by the overlapping group lasso plus L1."""

import argparse
import math
import sys

import matplotlib.pyplot as plt
import torch
from pathway_files import BadFile, read_expression, read_pathways

from torch_hjprox import regularizers as R
from torch_hjprox import solvers


def standardise(x, y):
    """Centres both, and scales each gene to a deviation of 1. A constant gene becomes zeros."""
    varies = (x != x[0]).any(0)
    return ((x - x.mean(0)) / x.std(0, correction=0)).where(varies, 0), y - y.mean()


def select(x, y, groups, l1, group):
    sizes = [math.sqrt(len(members)) for members in groups]
    return solvers.davis_yin(
        lambda w: (x @ w - y).square().mean() / 2,
        R.Elementwise(torch.abs, l1),
        R.Groupwise(lambda norm: norm, group, groups=groups, group_weights=sizes),
        torch.zeros(x.shape[1], dtype=x.dtype),
    )


def plot(norms, path, most=20):
    names = list(norms)[:most][::-1]
    figure, ax = plt.subplots(figsize=(8, 1.2 + 0.22 * len(names)), layout="constrained")
    ax.barh([name[:45] for name in names], [norms[name] for name in names])
    ax.set(
        xlabel="norm of its genes' weights", title=f"The top {len(names)} of {len(norms)} pathways"
    )
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("expression", help="a CSV file: a row per sample, a column per gene")
    parser.add_argument("pathways", help="a GMT file: name, description, genes")
    parser.add_argument("--label", default="label", help="the column that holds the outcome")
    parser.add_argument("--l1", type=float, default=0.01, help="the strength on genes")
    parser.add_argument("--group", type=float, default=0.01, help="the strength on pathways")
    parser.add_argument("--figure", default="pathways.png", help="where to save the figure")
    args = parser.parse_args(argv)
    if not (0 <= args.l1 < math.inf and 0 <= args.group < math.inf):
        parser.error("--l1 and --group must be at least 0")
    try:
        genes, x, y = read_expression(args.expression, args.label)
        pathways, unmeasured = read_pathways(args.pathways, genes)
    except BadFile as error:
        raise SystemExit(str(error)) from None
    print(f"{len(y)} samples, {len(genes)} genes and {len(pathways)} pathways.")
    print(f"{len(unmeasured)} genes of the pathways are not measured, and are left out.")

    result = select(*standardise(x, y), list(pathways.values()), args.l1, args.group)
    norms = {name: result.x[members].norm().item() for name, members in pathways.items()}
    norms = {
        name: norms[name] for name in sorted(norms, key=norms.get, reverse=True) if norms[name]
    }
    print(f"Objective {result.objective:.6f}.")
    print(f"{result.x.count_nonzero()} genes and {len(norms)} pathways are selected.")
    for name, norm in norms.items():
        print(f"{norm:.4f}  {name}")
    if norms:
        plot(norms, args.figure)
        print(f"Saved {args.figure}")
    else:
        print("Lower --l1 and --group to select some.")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # a console may lack a name's letters
    main()
