"""A small task for the trainer examples: of 20 inputs, only the first two matter."""

import torch
from torch.utils.data import DataLoader


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(20, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))


def loaders():
    """Batches to train on, and to validate on."""
    x = torch.randn(320, 20, generator=torch.Generator().manual_seed(0))
    samples = [{"x": row, "labels": int(row[0] > row[1])} for row in x]
    return DataLoader(samples[:256], batch_size=32), DataLoader(samples[256:], batch_size=32)
