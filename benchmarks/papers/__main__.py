"""Reruns the experiments of the three papers, and writes their tables and figures to a folder."""

import argparse
import warnings
from pathlib import Path

import torch

import torch_hjprox as hj

from . import hj_prox, nag_gs, splitting
from .run import Run

PARTS = {**hj_prox.PARTS, **splitting.PARTS, **nag_gs.PARTS}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="small sizes and few iterations")
    parser.add_argument("--data", type=Path, help="the folder that holds p53 and MNIST/raw")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        # That estimator's error is what we measure.
        warnings.filterwarnings("ignore", "MonteCarloSampler", hj.InaccurateProxWarning)
        for name in args.only:
            print(f"## {name}\n")
            torch.manual_seed(0)
            PARTS[name](Run(name, args.out, args.data, args.quick))


if __name__ == "__main__":
    main()
