"""The MNIST example's default recipe, beside the optimum and the Prox-NAG-GS paper's best."""

import argparse

import mnist
from digits import add_data_options, load_digits

from .measure import spread, table

# The optimum's objective, test accuracy and zeros, from 1,500 iterations of preconditioned FISTA on
# the full set. Then the best accuracy and the best zeros in the paper's Table 4.
REFERENCE = {
    ("l1", 1e-4): (0.32651, 0.9238, 0.734, 0.9212, 0.413),
    ("l1", 5e-4): (0.48276, 0.9119, 0.846, 0.9097, 0.541),
    ("l1", 1e-3): (0.60809, 0.9009, 0.881, 0.8999, 0.624),
    ("l1", 5e-3): (1.15818, 0.8510, 0.944, 0.8533, 0.832),
    ("group", 1e-3): (0.47586, 0.9126, 0.570, None, None),
}
HEADER = ["penalty", "optimizer", "objective", "accuracy", "zeros", "optimum", "paper's best"]


def rows(data, methods, seeds, epochs):
    for method in methods:
        for (kind, weight), (*optimum, accuracy, zeros) in REFERENCE.items():
            penalty = mnist.PENALTIES[kind](weight)
            runs = [
                mnist.train(data, penalty, method, epochs, seed=seed, progress=False)[1][-1]
                for seed in range(seeds)
            ]
            columns = ("objective", 5), ("accuracy", 4), ("zeros", 3)
            cells = [spread([run[name] for run in runs], digits) for name, digits in columns]
            paper = f"{accuracy:.4f}, {zeros:.3f}" if accuracy else "weight not stated"
            best = "{:.5f}, {:.4f}, {:.3f}".format(*optimum)
            yield f"{kind} {weight:g}", method, *cells, best, paper


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_options(parser)
    parser.add_argument(
        "--optimizers", nargs="+", choices=mnist.OPTIMIZERS, default=["sgd", "naggs"]
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--epochs", type=int, default=40)
    args = parser.parse_args(argv)
    data = load_digits(args.data, args.download)
    table(HEADER, rows(data, args.optimizers, args.seeds, args.epochs))


if __name__ == "__main__":
    main()
