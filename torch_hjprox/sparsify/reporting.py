"""Counts a model's zeros, layer by layer."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from . import sharding
from .costs import Costs
from .messages import listed, table
from .plots import plot_patterns
from .probe import Probe, check_model
from .tape import Tape
from .timing import Speedup, time_beside
from .units import UnitGraph, find_units
from .watching import sparsifiers_of
from .weights import Weight, find_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Layer(NamedTuple):
    """A row of a `Report`: one weight of two or more dimensions."""

    name: str
    shape: tuple[int, ...]
    zeros: int
    dead_units: int
    parameters: int
    multiply_adds: int | None

    @property
    def sparsity(self) -> float:
        """The fraction of its entries that are zero."""
        return self.zeros / math.prod(self.shape)


@dataclass(frozen=True, repr=False)
class Report:
    """What `report` found. It prints as a table.

    Attributes:
        layers: For each weight of two or more dimensions, its ``name``, ``shape``, ``zeros``,
            ``sparsity``, ``dead_units`` (those with no weight left), ``parameters`` (with the
            layer's bias) and ``multiply_adds``. A tied weight counts once.
        parameters: All of the model's, norm layers and zeros included.
        multiply_adds: All of the model's on the example inputs, as a dense model computes them, or
            None without examples.
        cuttable: The share of those in products that lose work if channels and heads are cut, or
            None without examples.
        obstacles: For each reason why the other products stay as they are, their share.
        speedup: How many times as fast the model ran as ``dense``: the ``median`` over pairs of
            runs, and the quartiles ``low`` and ``high``. It is None if no ``dense`` was given.

    Example:
        >>> found = hj.sparsify.report(torch.nn.Linear(4, 2), torch.randn(1, 4))
        >>> found.layers[0].shape, found.sparsity, found.multiply_adds
        ((2, 4), 0.0, 8)
    """

    layers: tuple[Layer, ...]
    parameters: int
    multiply_adds: int | None
    _matrices: tuple[Tensor, ...] = field(compare=False)
    cuttable: float | None = field(default=None, compare=False)
    obstacles: Mapping[str, float] | None = field(default=None, compare=False)
    speedup: Speedup | None = field(default=None, compare=False)

    @property
    def sparsity(self) -> float:
        """The fraction of zeros among weights of two or more dimensions."""
        total = sum(math.prod(layer.shape) for layer in self.layers)
        return sum(layer.zeros for layer in self.layers) / total

    def plot(self) -> Figure:
        """Draws where each layer's weights are not zero. It needs matplotlib."""
        if not self._matrices:
            raise ValueError("A sharded model's report keeps no patterns. Plot the whole model.")
        titles = [f"{layer.name}\n{layer.sparsity:.1%} zeros" for layer in self.layers]
        return plot_patterns(titles, self._matrices)

    def __repr__(self) -> str:
        def cells(name: str, shape: str, dead_units: int, row: Layer | Report) -> list[str]:
            counts = (dead_units, row.parameters, row.multiply_adds)
            return [
                name,
                shape,
                f"{row.sparsity:.2%}",
                *(f"{n:,}" for n in counts if n is not None),
            ]

        rows = [
            ["layer", "shape", "zeros", "dead units", "parameters", "multiply-adds"],
            *(cells(r.name, "×".join(map(str, r.shape)), r.dead_units, r) for r in self.layers),
            cells("whole model", "", sum(row.dead_units for row in self.layers), self),
        ]
        # Without examples the rows are a cell short, which drops the last heading too.
        return "\n".join([*self._summary(), table(rows)])

    def _summary(self) -> Iterator[str]:
        if (times := self.speedup) is not None:
            spread = f"quartiles {times.low:.2f} to {times.high:.2f}"
            yield f"It runs {times.median:.2f} times as fast as the dense model ({spread})."
        if self.obstacles and len(self.layers) > 1:
            yield f"{self.cuttable:.1%} of the multiply-adds are in layers that can be cut."
            yield from (f"{share:.1%} stay: {why}." for why, share in self.obstacles.items())


def report(
    model: nn.Module, example_inputs: Any = None, *, dense: nn.Module | None = None
) -> Report:
    """Counts zeros, dead units, parameters and multiply-adds, by layer. Print the result.

    A weight under ``weight_norm``, ``spectral_norm`` or a pruning mask is counted as the layer uses
    it, under the name that the layer uses. If the model is sharded, every process must call this.

    Args:
        model: A model that holds its sparse weights.
        example_inputs: One batch, as for `shrink`. Multiply-adds are counted on it, so give a batch
            of one for the cost of a sample. Without it they are left out.
        dense: A model to time this one beside, on the same examples, for about a second.

    Example:
        >>> layer = torch.nn.Linear(4, 2)
        >>> layer.weight.data[0] = 0
        >>> hj.sparsify.report(layer, torch.randn(1, 4))
        layer        shape   zeros  dead units  parameters  multiply-adds
        weight         2×4  50.00%           1          10              8
        whole model         50.00%           1          10              8
    """
    wrapped, model = model, check_model(model, sharded=dense is None)
    if dense is not None:
        check_model(dense)
        if example_inputs is None:
            raise ValueError("Timing beside dense needs example_inputs. Pass one batch.")
    for sparsifier in sparsifiers_of(model):
        if sparsifier.steps_left:  # the text is fixed, so that logging in a loop shows it once
            message = f"{sparsifier!r} has steps left, so the model may still be off target."
            warnings.warn(message, stacklevel=2)
    with torch.inference_mode(False):  # attention takes uncounted fast paths without autograd
        costs, cuttable, obstacles = None, None, None
        if example_inputs is not None:
            tape = Tape(probe := Probe(model, example_inputs))
            costs = Costs(probe.model, tape)
            cuttable, obstacles = _reach(find_units(probe, tape))
    uses: dict[frozenset[Tensor], list[Weight]] = {}  # tied weights have the same sources
    for weight in find_weights(model):
        uses.setdefault(frozenset(weight.sources), []).append(weight)
    if not uses:
        raise ValueError("The model has no weights of two or more dimensions to report on.")

    rows, matrices, counted = [], [], set[Tensor]()
    is_sharded = sharding.is_sharded(model.parameters())  # then it holds one weight at a time
    for tied in uses.values():
        weight, nonzeros = tied[0], tied[0].nonzeros_by_unit()
        biases = (p for w in tied for p in w.layer.parameters(recurse=False) if p.ndim < 2)
        params = {*weight.sources, *biases} - counted  # a layer's biases go with its first weight
        counted |= params
        row = Layer(
            name=weight.name,
            shape=tuple(weight.shape),
            zeros=int((~nonzeros).sum()),
            dead_units=int((~nonzeros.any(1)).sum()),
            parameters=sum(p.numel() for p in params),
            multiply_adds=None if costs is None else sum(costs.by_weight[w.name] for w in tied),
        )
        rows.append(row)
        matrices += [] if is_sharded else [nonzeros]
    parameters = sum(p.numel() for p in model.parameters())
    multiply_adds = None if costs is None else costs.total
    speedup = None if dense is None else time_beside(wrapped, dense, example_inputs)
    return Report(
        tuple(rows), parameters, multiply_adds, tuple(matrices), cuttable, obstacles, speedup
    )


def _reach(graph: UnitGraph) -> tuple[float, dict[str, float]]:
    """Returns the share of the multiply-adds that cuts can lower, and what keeps the others."""
    cost, shares = graph.multiply_adds, collections.defaultdict[str | None, float](float)
    names = collections.defaultdict[str | None, list[str]](list)
    for count, slopes in zip(cost.terms, cost.slopes, strict=True):
        sets = [graph.sets[index] for width in slopes for index in width.nonzero()[0]]
        obstacles = [units.obstacle for units in sets] or ["no weight makes its channels"]
        why = None if None in obstacles else obstacles[0]
        shares[why] += float(count)
        names[why] += [units.makers[0].name for units in sets[:1]]
    total = cost.total or 1.0
    cuttable = shares.pop(None, 0.0) / total
    return cuttable, {
        f"{listed(list(dict.fromkeys(names[why])), 2) or 'a product'}, since {why}": count / total
        for why, count in sorted(shares.items(), key=lambda item: -item[1])
    }
