"""A penalty from scratch: pull each weight to the nearest of −1, 0 and 1, and drop whole inputs."""

import torch

import torch_hjprox as hj
from torch_hjprox import regularizers as R


def penalty(w):
    to_nearest_level = torch.minimum(w.abs(), (w.abs() - 1).abs())
    return 0.03 * to_nearest_level.sum() + 0.02 * w.norm(dim=0).sqrt().sum()


def main():
    torch.manual_seed(0)
    truth = torch.randint(-1, 2, (4, 20)).float() * (torch.arange(20) < 8)
    x = torch.randn(500, 20)
    y = x @ truth.T + 0.3 * torch.randn(500, 4)

    model = torch.nn.Linear(20, 4, bias=False)
    print(R.trace(penalty, model.weight))
    optimizer = hj.HJDYS(model.parameters(), lr=0.2, regularizer=penalty)
    for _ in range(300):
        optimizer.zero_grad()
        ((model(x) - y).square().sum(1).mean() / 2).backward()
        optimizer.step()
    optimizer.finalize()

    exact = (model.weight == truth).float().mean().item()
    print(f"{exact:.0%} of the weights are exactly the true ones.")
    return exact


if __name__ == "__main__":
    main()
