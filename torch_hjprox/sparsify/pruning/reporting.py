"""What `prune` did to each layer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ..messages import table
from ..plots import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PrunedLayer(NamedTuple):
    """A row of a `PruneReport`."""

    name: str
    shape: tuple[int, ...]
    sparsity: float
    error: float
    samples: int


@dataclass(frozen=True, repr=False)
class PruneReport:
    """What `prune` did. It prints as a table.

    Attributes:
        layers: For each weight that was fitted, in the order in which the model uses them, its
            ``name``, ``shape`` and ``sparsity``, the ``samples`` (tokens or patches) that it was
            fitted to, and its ``error``. That is the distance between the pruned and the dense
            model at the layer's output, on the batches, as a fraction of the dense output's norm.
            Where a linear layer's output is added to a residual, it is taken after the sum.
        skipped: For the name of each weight that was left out, the reason.

    Example:
        >>> report = hj.sparsify.prune(torch.nn.Linear(8, 4), [torch.randn(99, 8)], target=0.5)
        >>> report.layers[0].name, report.layers[0].samples, report.sparsity
        ('weight', 99, 0.5)
    """

    layers: tuple[PrunedLayer, ...]
    skipped: dict[str, str]

    @property
    def sparsity(self) -> float:
        """The fraction of zeros among the weights that were fitted."""
        sizes = [math.prod(layer.shape) for layer in self.layers]
        zeros = (round(n * layer.sparsity) for n, layer in zip(sizes, self.layers, strict=True))
        return sum(zeros) / max(1, sum(sizes))

    def plot(self) -> Figure:
        """Draws each layer's zeros and error. It needs matplotlib."""
        figure = new_figure(8, 1 + 0.2 * len(self.layers))
        names = [layer.name.removesuffix(".weight") for layer in self.layers]
        panels = {"zeros": "sparsity", "error at the output": "error"}
        for axes, label in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
            axes.barh(names, [getattr(layer, panels[label]) for layer in self.layers])
            axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
            axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
            axes.grid(axis="x", alpha=0.3)
        return figure

    def __repr__(self) -> str:
        rows = [["layer", "shape", "zeros", "error", "samples"]]
        for name, shape, sparsity, error, samples in self.layers:
            sizes = "×".join(map(str, shape))
            rows.append([name, sizes, f"{sparsity:.2%}", f"{error:.2%}", f"{samples:,}"])
        return table(rows)
