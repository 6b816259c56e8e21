"""Each task's network and its data, split three ways.

"patches" and "wikitext" are held out: never use them to choose a default.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import networks
import skimage
import torch
from digits import load_digits
from torch import nn

from . import models

CONTEXT, LONG_CONTEXT, SIDE = 8, 16, 12
PHOTOS = ["brick", "camera", "clock", "coins", "grass", "gravel", "moon", "page", "text"]


class Task(NamedTuple):
    """Each part is a pair of inputs and labels."""

    build: Callable[[], nn.Module]
    train: tuple
    validation: tuple
    test: tuple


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


def crops(x, y, count):
    """Random squares from near the middle of MNIST's images, which often leave a digit in doubt."""
    draws = torch.Generator().manual_seed(0)
    images = torch.randint(len(x), (count,), generator=draws)
    rows, columns = torch.randint(4, 13, (2, count), generator=draws)
    windows = x.view(-1, 28, 28).unfold(1, SIDE, 1).unfold(2, SIDE, 1)
    return 3 * windows[images, rows, columns][:, None] - 0.8, y[images]


def passages(path):
    """Overlapping passages of a file's characters, and the character after each one."""
    text = " ".join(path.read_text("utf-8").split()).encode("ascii", "ignore")
    windows = torch.tensor(list(text)).unfold(0, LONG_CONTEXT + 1, 12)
    return windows[:, :-1], windows[:, 1:]


@functools.cache
def load(name, folder):
    if name == "patches":
        parts = patches((0, 2, 4), 4000), patches((1,), 1000), patches((3,), 1000)
        return Task(functools.partial(models.plain_cnn, len(PHOTOS)), *parts)
    if name == "text":  # the language reference that ships with Python, without repeated paragraphs
        paragraphs = sorted({part for text in topics.values() for part in text.split("\n\n")})
        order = torch.randperm(len(paragraphs), generator=torch.Generator().manual_seed(0))
        text = " ".join(" ".join(paragraphs[i] for i in order).split()).encode("ascii", "ignore")
        windows = torch.tensor(list(text)).unfold(0, CONTEXT + 1, 1)[:170_000]
        parts = [(part[:, :-1], part[:, -1]) for part in windows.tensor_split([-40_000, -20_000])]
        return Task(functools.partial(models.CharacterModel, CONTEXT), *parts)
    if name == "wikitext":
        (x, y), test = (passages(Path(folder, "wikitext-2", f)) for f in ("valid.txt", "test.txt"))
        parts = (x[:-5000], y[:-5000]), (x[-5000:], y[-5000:]), tuple(t[::10] for t in test)
        return Task(functools.partial(models.Decoder, LONG_CONTEXT), *parts)
    x, y, *test = load_digits(folder)
    held_out = torch.arange(len(y)) % 6 == 0
    parts = (x[~held_out], y[~held_out]), (x[held_out], y[held_out]), tuple(test)
    if name == "crops":
        counts = zip(parts, (51_200, 10_000, 10_000), strict=True)
        return Task(models.VisionTransformer, *(crops(*part, count) for part, count in counts))
    return Task(networks.lenet if name == "lenet" else networks.ResidualCNN, *parts)
