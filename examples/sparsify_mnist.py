"""From a dense MNIST network to a small one, by naming a target or by sweeping a strength."""

import argparse

import networks
import torch
from digits import accuracy, add_data_options, load_digits

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox import sparsify


def reach_target(model, data, epochs, structure, target):
    optimizer, example = hj.HJProxAdam(model.parameters(), lr=1e-2), data.x[:1]
    steps = round(0.8 * networks.count_steps(data.x, epochs))
    sparsify.Sparsifier(
        model, optimizer, target=target, steps=steps, structure=structure, example_inputs=example
    )
    networks.train(model, optimizer, data.x, data.y, epochs)
    print(report := sparsify.report(model, example), end="\n\n")

    small = sparsify.shrink(model, example)
    print(sparsify.report(small, example), end="\n\n")
    with torch.no_grad():
        difference = (small(data.test_x[:1000]) - model(data.test_x[:1000])).abs().max()
    score = accuracy(small, data.test_x, data.test_y)
    print(f"accuracy {score:.4f}, and outputs differ by {difference:.1e} after shrinking")
    return report.plot()


def sweep(model, data, epochs):
    optimizer, penalty = hj.HJProxAdam(model.parameters(), lr=3e-3), R.LogSum(0.0, eps=0.05)
    optimizer.register([p for p in model.parameters() if p.ndim > 1], penalty)
    path = sparsify.regularization_path(
        model,
        optimizer,
        penalty,
        [1e-6, 1e-5, 3e-5, 1e-4, 3e-4],
        train=lambda: networks.train(model, optimizer, data.x, data.y, epochs),
        evaluate=lambda: accuracy(model, data.test_x, data.test_y),
    )
    for row in zip(path.strengths, path.sparsities, path.scores, strict=True):
        print("strength {:.0e}: {:.1%} zeros, accuracy {:.4f}".format(*row))
    return path.plot()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_options(parser)
    parser.add_argument("--model", choices=["mlp", "cnn"], default="mlp")
    parser.add_argument("--structure", choices=["weights", "channels", "2:4"], default="channels")
    parser.add_argument("--target", type=float, default=0.5)
    parser.add_argument("--path", action="store_true", help="sweep a strength instead")
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--figure", default="sparsify.png")
    args = parser.parse_args(argv)

    data = load_digits(args.data, args.download)
    torch.manual_seed(0)
    model = networks.lenet() if args.model == "mlp" else networks.ResidualCNN()
    if args.path:
        figure = sweep(model, data, args.epochs)
    else:
        figure = reach_target(model, data, args.epochs, args.structure, args.target)
    figure.savefig(args.figure, dpi=110)


if __name__ == "__main__":
    main()
