"""Two small networks for rows of 784 pixels, and a training loop."""

import math

import torch
from torch import nn

BATCH = 128


def lenet():
    """LeNet-300-100."""
    return nn.Sequential(
        nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)
    )


def _conv(inputs, outputs, size=3, stride=1):
    conv = nn.Conv2d(inputs, outputs, size, stride, padding=size // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


class Block(nn.Module):
    """Two convolutions and a shortcut, which halve the image if they widen it."""

    def __init__(self, inputs, outputs):
        super().__init__()
        same = inputs == outputs
        self.first = _conv(inputs, outputs, stride=1 if same else 2)
        self.second = _conv(outputs, outputs)
        self.shortcut = nn.Identity() if same else _conv(inputs, outputs, size=1, stride=2)

    def forward(self, x):
        return (self.second(self.first(x).relu_()) + self.shortcut(x)).relu_()


class ResidualCNN(nn.Module):
    """A stem that takes the image to 7 × 7, and two residual blocks."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(
            _conv(1, 16, 5, 2), nn.ReLU(True), _conv(16, 48, 3, 2), nn.ReLU(True)
        )
        self.blocks = nn.Sequential(Block(48, 48), Block(48, 96))
        self.head = nn.Linear(96, 10)
        self.to(memory_format=torch.channels_last)

    def forward(self, x):
        return self.head(self.blocks(self.stem(x.view(-1, 1, 28, 28))).mean((2, 3)))


def count_steps(x, epochs):
    return epochs * math.ceil(len(x) / BATCH)


def training(model, optimizer, x, y, epochs):
    """Trains on a cosine schedule, and yields each step's number just before its update."""
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, count_steps(x, epochs))
    batches = (rows for _ in range(epochs) for rows in torch.randperm(len(x)).split(BATCH))
    model.train()
    for step, rows in enumerate(batches):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        yield step
        optimizer.step()
        scheduler.step()
    model.eval()


def train(*args):
    for _ in training(*args):
        pass
