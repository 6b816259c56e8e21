"""Fine-tunes a pretrained ResNet-18 on digits, and takes out half of its multiply-adds."""

import argparse

import networks
import timm
import torch
from digits import accuracy, add_data_options, load_digits

import torch_hjprox as hj
from torch_hjprox import sparsify


def as_photos(pixels):
    return (4 * pixels - 1).view(-1, 1, 28, 28).expand(-1, 3, -1, -1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_options(parser)
    parser.add_argument("--target", type=float, default=0.5)
    parser.add_argument("--epochs", type=int, default=3)
    args = parser.parse_args(argv)

    x, y, test_x, test_y = load_digits(args.data, args.download)
    x, test_x = as_photos(x), as_photos(test_x)
    torch.manual_seed(0)
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)
    optimizer = hj.HJProxAdam(model.parameters(), lr=3e-3)
    steps = round(0.8 * networks.count_steps(x, args.epochs))
    sparsify.Sparsifier(
        model,
        optimizer,
        target=args.target,
        steps=steps,
        structure="channels",
        measure="multiply_adds",
        round_to=16,
        example_inputs=x[:1],
    )
    networks.train(model, optimizer, x, y, args.epochs)

    small = sparsify.shrink(model, x[:1])
    before, after = sparsify.report(model, x[:1]), sparsify.report(small, x[:1], dense=model)
    with torch.no_grad():
        difference = (small(test_x[:100]) - model(test_x[:100])).abs().max()
    print(after)
    print(f"It had {before.parameters:,} parameters and {before.multiply_adds:,} multiply-adds.")
    score = accuracy(small, test_x, test_y)
    print(f"accuracy {score:.4f}, and outputs differ by {difference:.1e} after shrinking")


if __name__ == "__main__":
    main()
