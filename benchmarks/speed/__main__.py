"""Prints time ratios, from runs that take turns with the peers', and peak memory."""

import argparse
from pathlib import Path

import torch

from ..measure import on_device
from . import compilers, coupled, mechanisms, models, paths, problems, sampler, steps

PARTS = {
    "separable": steps.separable,
    "network": steps.network,
    "whole": models.whole,
    "growth": models.growth,
    "models": models.compare,
    "scaling": steps.scaling,
    "coupled": coupled.training,
    "chains": coupled.chains,
    "differences": coupled.differences,
    "sampler": sampler.compare,
    "mechanisms": mechanisms.compare,
    "problems": problems.regressions,
    "denoising": problems.denoising,
    "paths": paths.compare,
    "compilers": compilers.compare,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="default: all")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder that holds p53")
    parser.add_argument("--device", default="cpu", help="where torch runs; other peers use the CPU")
    parser.add_argument("--quick", action="store_true", help="small sizes, and few rounds")
    options = parser.parse_args(argv)
    with on_device(options.device):
        for name in [options.part] if options.part else PARTS:
            torch.manual_seed(0)
            PARTS[name](options)


if __name__ == "__main__":
    main()
