"""The networks and their data, split three ways."""

import functools
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import NamedTuple

import networks
import skimage
import torch
from digits import load_digits
from torch import nn

CONTEXT, SIDE = 8, 12
PHOTOS = ["brick", "camera", "clock", "coins", "grass", "gravel", "moon", "page", "text"]


class Task(NamedTuple):
    """Each part is a pair of inputs and labels."""

    build: Callable[[], nn.Module]
    train: tuple
    validation: tuple
    test: tuple


class CharacterModel(nn.Module):
    """A transformer that predicts the next character."""

    def __init__(self):
        super().__init__()
        self.letters, self.places = nn.Embedding(128, 48), nn.Embedding(CONTEXT, 48)
        self.encoder = nn.TransformerEncoderLayer(
            48, 2, 192, 0.0, batch_first=True, norm_first=True
        )
        self.head = nn.Sequential(nn.LayerNorm(48), nn.Linear(48, 128))

    def forward(self, x):
        return self.head(self.encoder(self.letters(x) + self.places.weight)[:, -1])


def plain_cnn():
    layers = [nn.Conv2d(1, 32, 3), nn.Conv2d(32, 64, 3, stride=2), nn.Conv2d(64, 64, 3)]
    body = (module for layer in layers for module in (layer, nn.ReLU()))
    return nn.Sequential(*body, nn.Flatten(), nn.Linear(256, len(PHOTOS)))


def patches(stripes, count):
    """Standardised patches from some of every five stripes of each photo, and which photo it is."""
    draws, found = torch.Generator().manual_seed(0), []
    for name in PHOTOS:
        columns = torch.tensor(getattr(skimage.data, name)()).float().unfold(1, 2 * SIDE, 2 * SIDE)
        chosen = columns[:, [i for i in range(columns.shape[1]) if i % 5 in stripes]]
        windows = chosen.unfold(0, SIDE, 1).unfold(2, SIDE, 1)
        places = tuple(torch.randint(n, (count,), generator=draws) for n in windows.shape[:3])
        found.append(windows[places])
    x = nn.functional.layer_norm(torch.cat(found), (SIDE, SIDE))
    return x[:, None], torch.arange(len(PHOTOS)).repeat_interleave(count)


@functools.cache
def load(name, folder):
    if name == "patches":
        return Task(plain_cnn, patches((0, 2, 4), 4000), patches((1,), 1000), patches((3,), 1000))
    if name == "text":  # the language reference that ships with Python, without repeated paragraphs
        paragraphs = sorted({part for text in topics.values() for part in text.split("\n\n")})
        order = torch.randperm(len(paragraphs), generator=torch.Generator().manual_seed(0))
        text = " ".join(" ".join(paragraphs[i] for i in order).split()).encode("ascii", "ignore")
        windows = torch.tensor(list(text)).unfold(0, CONTEXT + 1, 1)[:170_000]
        parts = [(part[:, :-1], part[:, -1]) for part in windows.tensor_split([-40_000, -20_000])]
        return Task(CharacterModel, *parts)
    x, y, *test = load_digits(folder)
    held_out = torch.arange(len(y)) % 6 == 0
    build = networks.lenet if name == "lenet" else networks.ResidualCNN
    return Task(build, (x[~held_out], y[~held_out]), (x[held_out], y[held_out]), tuple(test))
