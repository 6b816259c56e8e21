"""Sets of units, and how a model's size falls as they go."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from .. import layers
from ..weights import weight_of
from .flow import Flow
from .labels import Label

_ALIGNMENT = 8  # entries of half precision in 16 bytes


class Place(NamedTuple):
    """Where the units of a set lie in one parameter or buffer."""

    name: str  # in the model; a reparametrized weight has the name that its layer uses
    dim: int
    positions: Tensor  # along that dimension; a head, or a flattened channel, has several
    units: Tensor  # for each position, the number of its unit within the set

    def locate(self, model: nn.Module) -> tuple[nn.Module, str]:
        """Returns the layer that has the tensor, and the tensor's name there."""
        return layers.locate(model, self.name)

    def parameter(self, model: nn.Module) -> Tensor | None:
        """Returns the parameter whose zeros empty these slices. A buffer has none."""
        layer, attribute = self.locate(model)
        is_buffer = attribute in layer._buffers
        return None if is_buffer else weight_of(layer, attribute).scale_along(self.dim)


@dataclass(eq=False)
class UnitSet:
    """Units that lie in the same tensors, and so cost the same.

    A unit is whatever has to go together: a channel with all that it is added to, the two halves
    of a gated neuron, a group of a GroupNorm, or a key and value head with its query heads.

    Attributes:
        size: The number of units.
        kind: ``"channels"`` or ``"heads"``.
        makers: The weights that have them as outputs.
        carriers: Biases, norms and depthwise filters, which treat each unit by itself.
        readers: The weights that have them as inputs. Zeros in all of these silence a unit.
        obstacle: Why the units have to stay, if they do.
        multiple: The number that stay has to be a multiple of this.
    """

    size: int
    kind: str
    obstacle: str | None
    multiple: int = 1
    makers: list[Place] = field(default_factory=list)
    carriers: list[Place] = field(default_factory=list)
    readers: list[Place] = field(default_factory=list)

    @property
    def places(self) -> list[Place]:
        """Everywhere that they lie."""
        return [*self.makers, *self.carriers, *self.readers]

    @property
    def unit_width(self) -> int:
        """The number of channels in a unit."""
        return min(len(place.positions) for place in self.places) // self.size

    def most_that_can_go(self, count: int) -> int:
        """Lowers a number of units to cut, so that a valid number stays."""
        staying = max(self.size - count, 1)
        return max(self.size - staying - -staying % self.multiple, 0)


class Cost(NamedTuple):
    """A count, such as of multiply-adds, as a function of the units that go from each set.

    It is a sum of terms. Each is a product of widths, as a layer's inputs times its outputs.
    """

    terms: NDArray[np.float64]  # with no unit gone
    slopes: NDArray[np.float64]  # (terms, widths, sets): the share of a width that one unit is

    @classmethod
    def linear(cls, sizes: ArrayLike) -> Cost:
        """Returns a cost that counts the units."""
        counts = np.asarray(sizes, dtype=float)
        return cls(counts, np.diag(1 / counts)[:, None])

    @property
    def total(self) -> float:
        """The count with no unit gone."""
        return float(self.terms.sum())

    @property
    def prices(self) -> NDArray[np.float64]:
        """For each set, what its first unit to go saves."""
        return np.asarray(self.terms @ self.slopes.sum(1))

    def left(self, counts: ArrayLike) -> NDArray[np.float64]:
        """Returns each term once some number of units has gone from each set."""
        return np.asarray(self.terms * (1 - self.slopes @ np.asarray(counts)).prod(1))


class Partition:
    """Sorts the units of a finished trace into sets.

    Attributes:
        sets: All whose units some weight makes, in the order of the model's parameters.
    """

    def __init__(self, flow: Flow) -> None:
        roots = flow.ties.roots(np.arange(len(flow.made)))
        # Units are alike if they have as many slices on each axis. Sums of random keys tell that.
        keys = np.random.default_rng(0).integers(2**63, size=len(flow.axes) + 2, dtype=np.uint64)
        signatures = np.zeros(len(roots), dtype=np.uint64)
        for axis, key in zip(flow.axes, keys, strict=False):
            np.add.at(signatures, roots[axis.numbers], key)
        is_head = np.isin(roots, roots[flow.heads])
        signatures += keys[-1] * is_head + keys[-2] * flow.ties.is_blocked(roots)

        made = np.unique(roots[flow.made])
        _, firsts, which = np.unique(signatures[made], return_index=True, return_inverse=True)
        set_of, unit_of = np.full((2, len(roots)), -1)
        self.sets: list[UnitSet] = []
        for alike in firsts.argsort():
            units = made[which == alike]
            set_of[units], unit_of[units] = len(self.sets), np.arange(len(units))
            kind = "heads" if is_head[units[0]] else "channels"
            multiple = _ALIGNMENT if np.isin(units, roots[flow.aligned]).any() else 1
            self.sets.append(UnitSet(len(units), kind, flow.ties.obstacle(units), multiple))
        self._set_of, self._unit_of = set_of[roots], unit_of[roots]
        self._place_units(flow)

    def _place_units(self, flow: Flow) -> None:
        for name, dim, numbers in flow.axes:
            makes, reads = flow.made[numbers].any(), flow.read[numbers].any()
            for index in set(np.unique(self._set_of[numbers]).tolist()) - {-1}:
                units, positions = self.sets[index], np.flatnonzero(self._set_of[numbers] == index)
                which = self._unit_of[numbers[positions]]
                place = Place(name, dim, torch.from_numpy(positions), torch.from_numpy(which))
                units.makers += [place] if makes else []
                units.readers += [place] if reads else []
                units.carriers += [] if makes or reads else [place]

    def cost(self, terms: Iterable[tuple[int, Sequence[Label]]]) -> Cost:
        """Returns the sum of some counts, each of which falls with the widths of some labels."""
        terms = list(terms)
        most = max((len(labels) for _, labels in terms), default=0)
        slopes = np.zeros((len(terms), most, len(self.sets)))
        sizes = np.array([units.size for units in self.sets])
        for term, (_, labels) in enumerate(terms):
            for width, label in enumerate(labels):
                entries = np.bincount(self._set_of[label].ravel() + 1, minlength=len(sizes) + 1)
                slopes[term, width] = entries[1:] / label.size / sizes
        return Cost(np.array([count for count, _ in terms], dtype=float), slopes)
