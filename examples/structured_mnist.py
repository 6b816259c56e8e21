"""The MNIST weights as images, under L1, overlapping pixel patches and total variation."""

import argparse

import matplotlib.pyplot as plt
import torch
from digits import add_data_options, load_digits, show_weights
from mnist import train

from torch_hjprox import regularizers as R

# Every 3 by 3 patch of every digit's image, as indices into the flattened weights.
PATCHES = torch.arange(7840).view(10, 28, 28).unfold(1, 3, 1).unfold(2, 3, 1).reshape(-1, 9)


def smooth(weight):
    """Total variation and a little L1, written as you would add them to the loss."""
    images = weight.view(10, 28, 28)
    variation = images.diff(dim=1).abs().sum() + images.diff(dim=2).abs().sum()
    return 5e-4 * variation + 2e-4 * weight.abs().sum()


PENALTIES = {
    "L1": R.Elementwise(torch.abs, 1e-3),
    "Overlapping patches": R.Groupwise(lambda norm: norm, 2e-4, groups=PATCHES),
    "Total variation plus L1": smooth,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_options(parser)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--figure", default="structured_mnist.png", help="where to save the figure")
    args = parser.parse_args(argv)

    data = load_digits(args.data, args.download)
    figure = plt.figure(figsize=(11, 4.8), layout="constrained")
    for row, (name, penalty) in zip(figure.subfigures(3), PENALTIES.items(), strict=True):
        model, history = train(data, penalty, epochs=args.epochs)
        title = "{}: accuracy {accuracy:.3f}, zeros (grey) {zeros:.2f}".format(name, **history[-1])
        print(title)
        row.suptitle(title)
        show_weights(row.subplots(1, 10), model.weight)
    figure.savefig(args.figure, dpi=90)
    print(f"Saved {args.figure}")


if __name__ == "__main__":
    main()
