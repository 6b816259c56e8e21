"""Prints a line for each method and row: the score, the share of weights gone, and the CPU time.

python -m benchmarks.prune distilgpt2 --methods dense ours --rows 70% 2:4 neurons
"""

import argparse
import time

from . import compressor, dependency_graph, ours
from .tasks import TASKS

METHODS = {
    "ours": ours.prune,
    "sparsegpt": compressor.sparsegpt,
    "wanda": compressor.wanda,
    "torch-pruning-magnitude": dependency_graph.by_magnitude,
    "torch-pruning-taylor": dependency_graph.by_taylor,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--methods", nargs="+", choices=["dense", *METHODS], default=["ours"])
    parser.add_argument("--rows", nargs="+", choices=ours.ROWS, default=["70%"])
    parser.add_argument("--tuning", action="store_true", help="score on validation data")
    args = parser.parse_args()

    kind, name = TASKS[args.task]
    task = kind(name, args.tuning)

    def nonzeros(model):
        return sum(int(layer.weight.count_nonzero()) for layer in task.layers(model).values())

    print(f"| {args.task} | row | {task.score_name} | weights gone | CPU seconds |")
    for method in args.methods:
        for row in ["dense"] if method == "dense" else args.rows:
            model = task.load()
            before, start = nonzeros(model), time.process_time()
            if method != "dense":
                model = METHODS[method](task, model, row)
            seconds, gone = time.process_time() - start, 1 - nonzeros(model) / before
            cells = [method, row, task.score(model), f"{gone:.1%}", f"{seconds:.0f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
