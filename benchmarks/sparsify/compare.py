"""Accuracy at a given sparsity, beside other ways to prune. Validation data picks the trials."""

import argparse
import copy
import functools
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from digits import accuracy

from torch_hjprox import sparsify

from ..measure import spread, table
from . import methods, tasks
from .group_norm import CNN_TRIALS, TRANSFORMER_TRIALS, group_norm

NAMES = {
    methods.dense: "dense",
    methods.ours: "Sparsifier",
    methods.magnitude: "gradual magnitude pruning",
    methods.pat: "torchao.prototype.pat",
    methods.l1: "L1 in the loss, thresholded",
    methods.our_units: "Sparsifier, then shrink",
    group_norm: "Torch-Pruning's group norm",
}
RECIPES = [(recipe,) for recipe in methods.RECIPES]
L1_STRENGTHS = [(2e-5,), (6e-5,), (2e-4,)]
# For each task: the epochs, the shares of zeros, the recipes, and the strengths of L1 to try.
ZEROS = {
    "lenet": (12, [0.95, 0.98, 0.99], RECIPES, L1_STRENGTHS),
    "text": (1, [0.9, 0.98], RECIPES[1:2], []),
    "patches": (5, [0.9, 0.98], RECIPES, L1_STRENGTHS),
}
# The same for whole units, with shares of the multiply-adds, and Torch-Pruning's trials.
UNITS = {
    "cnn": (1, [0.82], RECIPES, CNN_TRIALS),
    "crops": (1, [0.5, 0.75], RECIPES, TRANSFORMER_TRIALS),
    "patches": (5, [0.75, 0.9], RECIPES, CNN_TRIALS),
    "wikitext": (1, [0.5, 0.75], RECIPES, TRANSFORMER_TRIALS),
}


class Run(NamedTuple):
    """A trained model, and its accuracy in percent."""

    model: torch.nn.Module
    trial: tuple
    validation: float
    test: float


def start_worker():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # or the peers crawl, as the moments of dead weights decay


def run(name, folder, epochs, method, target, trial, seed):
    """Trains one model. A trial is the method's own settings: a recipe, and perhaps more."""
    task = tasks.load(name, folder)
    torch.manual_seed(seed)
    model = task.build()
    model = method(model, task.train, epochs, target, *trial) or model
    scores = (100 * accuracy(model, *part) for part in (task.validation, task.test))
    return Run(copy.deepcopy(model), trial, *scores)


def tune(start, seeds, method, target, trials):
    """The best trial on seed 0, and then that trial on the other seeds."""
    tried = [start(method, target, trial, 0) for trial in trials]
    best = max((job.result() for job in tried), key=lambda run: run.validation)
    rest = [start(method, target, best.trial, seed) for seed in range(1, seeds)]
    return [best, *(job.result() for job in rest)]


def compare(tuned, targets, recipes, rivals, follower, options):
    """The runs of each method at each target. ``tuned`` is `tune`, bound to a task.

    The ``rivals`` try each recipe. The ``follower`` takes the dense model's best, and spends its
    trials on its own ``options``.
    """
    found = {(methods.dense, 0): (dense := tuned(methods.dense, 0, recipes))}
    trials = dict.fromkeys(rivals, recipes)
    if options:
        trials[follower] = [(*dense[0].trial, *option) for option in options]
    jobs = [(method, target) for target in targets for method in trials]
    with ThreadPoolExecutor(4) as waiting:  # keeps the workers busy while a tuning ends
        results = waiting.map(lambda job: tuned(*job, trials[job[0]]), jobs)
        found.update(zip(jobs, results, strict=True))
    return found


def show(found, title, share):
    """Prints a table. ``share`` measures how much of a model is gone."""
    rows = (
        (
            NAMES[method],
            spread([100 * share(run.model) for run in runs], 2),
            spread([run.test for run in runs], 2),
            ", ".join(map(str, runs[0].trial)),
        )
        for (method, _), runs in found.items()
    )
    table(["method", f"{title}, %", "test accuracy", "best trial"], rows)


def compare_zeros(tuned, targets, recipes, strengths):
    rivals = [methods.ours, methods.magnitude, methods.pat]
    found = compare(tuned, targets, recipes, rivals, methods.l1, strengths)
    show(found, "zeros", lambda model: sparsify.report(model).sparsity)
    return found


def compare_units(tuned, targets, recipes, options, example):
    found = compare(tuned, targets, recipes, [methods.our_units], group_norm, options)

    def cost(model):
        return sparsify.report(model, example).multiply_adds

    dense = cost(found[methods.dense, 0][0].model)
    show(found, "multiply-adds removed", lambda model: 1 - cost(model) / dense)
    return found


def plot(found, path):
    _, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    scores = {key: [run.test for run in runs] for key, runs in found.items()}
    dense = scores.pop((methods.dense, 0))
    axes.axhspan(min(dense), max(dense), color="0.9")
    axes.axhline(statistics.mean(dense), color="0.4", linestyle="--", label="dense")
    targets = sorted({target for _, target in scores})
    kept = [1 - target for target in targets]
    for method in dict.fromkeys(method for method, _ in scores):
        points = [scores[method, target] for target in targets]
        (line,) = axes.plot(kept, list(map(statistics.mean, points)), "o-", label=NAMES[method])
        bounds = list(map(min, points)), list(map(max, points))
        axes.fill_between(kept, *bounds, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="zeros", ylabel="test accuracy, %")
    axes.set_title("LeNet-300-100 on MNIST: the mean and the range of the seeds")
    axes.set_xticks(kept, [f"{target:.0%}" for target in targets])
    axes.minorticks_off()
    axes.invert_xaxis()
    axes.legend()
    plt.savefig(path, dpi=120)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="DIR", help="holds MNIST/raw and wikitext-2")
    parser.add_argument("--only", choices=ZEROS | UNITS, help="one task")
    parser.add_argument("--part", choices=["zeros", "units"], help="one half of the comparison")
    parser.add_argument("--figure", default="sparsity.png")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--quick", action="store_true", help="one epoch, seed, target and trial")
    args = parser.parse_args(argv)
    seeds = count = 1 if args.quick else 3
    spawn, found = multiprocessing.get_context("spawn"), {}
    pool = ThreadPoolExecutor(1)
    if args.workers > 1:
        pool = ProcessPoolExecutor(args.workers, spawn, start_worker)

    def chosen(part, settings):
        """Yields each task that was asked for, its tuner, and its lists of settings."""
        for name, (epochs, *lists) in settings.items():
            if args.part not in (None, part) or args.only not in (None, name):
                continue
            if name == "wikitext" and not Path(args.data or "", "wikitext-2").is_dir():
                print("Skipping wikitext: --data must hold wikitext-2/valid.txt and test.txt.\n")
                continue
            epochs = 1 if args.quick else epochs
            print(f"{name}, {part}, {epochs} epochs\n", flush=True)
            start = functools.partial(pool.submit, run, name, args.data, epochs)
            yield name, functools.partial(tune, start, seeds), [each[:count] for each in lists]

    with pool:
        for name, tuned, lists in chosen("zeros", ZEROS):
            found[name, "zeros"] = compare_zeros(tuned, *lists)
            if name == "lenet":
                plot(found[name, "zeros"], args.figure)
        for name, tuned, lists in chosen("units", UNITS):
            example = tasks.load(name, args.data).train[0][:1]
            found[name, "units"] = compare_units(tuned, *lists, example)
    return found
