"""The figures that reports and paths draw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PIXELS = 256  # about what a panel has; a larger matrix is averaged down


def plot_patterns(titles: Sequence[str], matrices: Sequence[Tensor]) -> Figure:
    """Draws a panel for each matrix of booleans, dark where they are true."""
    columns = min(len(titles), 4)
    rows = math.ceil(len(titles) / columns)
    figure = new_figure(3 * columns, 2.4 * rows)
    for i, (title, matrix) in enumerate(zip(titles, matrices, strict=True), 1):
        size = min(matrix.shape[0], _MOST_PIXELS), min(matrix.shape[1], _MOST_PIXELS)
        shares = torch.nn.functional.adaptive_avg_pool2d(matrix[None].cpu().float(), size)[0]
        axes = figure.add_subplot(rows, columns, i, xticks=[], yticks=[])
        axes.imshow(
            shares.numpy(), cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest"
        )
        axes.set(xlabel=f"{matrix.shape[1]} inputs", ylabel=f"{matrix.shape[0]} units")
        axes.set_title(title, fontsize="medium")
    return figure


def plot_path(
    strengths: Sequence[float], zeros: Sequence[float], scores: Sequence[float]
) -> Figure:
    """Draws scores against sparsity, with each point's strength beside it."""
    figure = new_figure(6, 4)
    axes = figure.add_subplot(xlabel="zeros among the weights", ylabel="score")
    axes.plot(zeros, scores, "o-")
    for strength, *point in zip(strengths, zeros, scores, strict=True):
        axes.annotate(f"{strength:.2g}", point, (0, 7), textcoords="offset points", ha="center")
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    return figure


def new_figure(width: float, height: float) -> Any:
    """Returns an empty figure of so many inches, or says how to get matplotlib."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run pip install matplotlib.") from error
    return plt.figure(figsize=(width, height), layout="constrained")
