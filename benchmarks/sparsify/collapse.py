"""Half the channels of MobileNetV2, whose narrow layers a global ranking tends to empty."""

import argparse

import torch
from digits import accuracy
from sklearn.datasets import load_digits
from torch import nn
from torchvision.models import mobilenet_v2

from torch_hjprox import sparsify

from ..measure import spread, table
from .methods import FINAL


def digits():
    """Scikit-learn's digits as 32 × 32 colour images: 1,400 to train on, and 397 to test."""
    x, y = map(torch.as_tensor, load_digits(return_X_y=True))
    x = nn.functional.interpolate(x.float().view(-1, 1, 8, 8) / 16, 32, mode="bilinear")
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    return [(x[rows].expand(-1, 3, -1, -1), y[rows]) for rows in order.tensor_split([1400])]


def train(x, y, steps, *, sparsified):
    """Returns a network that the Sparsifier has halved, or else one that is built half as wide."""
    model = mobilenet_v2(num_classes=10, width_mult=1.0 if sparsified else 0.5)
    model.to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(model.parameters(), 2e-3, fused=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    if sparsified:
        options = {"structure": "channels", "example_inputs": x[:1]}
        sparsify.Sparsifier(model, optimizer, target=0.5, steps=round(FINAL * steps), **options)
    for rows in torch.randint(len(y), (steps, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        scheduler.step()
    return sparsify.shrink(model.eval(), x[:1]) if sparsified else model.eval()


def narrowest(model):
    return min(layer.out_channels for layer in model.modules() if isinstance(layer, nn.Conv2d))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    training, (x, y) = digits()
    rows = []
    for name, sparsified in {"Sparsifier, then shrink": True, "half as wide": False}.items():
        models = []
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            models.append(train(*training, args.steps, sparsified=sparsified))
        costs = [sparsify.report(model, x[:1]).multiply_adds / 1e6 for model in models]
        scores = [100 * accuracy(model, x, y) for model in models]
        rows.append((name, min(map(narrowest, models)), spread(costs, 2), spread(scores, 2)))
    table(["method", "narrowest layer", "million multiply-adds", "test accuracy"], rows)
    return rows


if __name__ == "__main__":
    main()
