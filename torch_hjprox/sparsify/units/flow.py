"""Keeps the labels of every tensor on a tape, and ties them wherever tensors meet."""

from __future__ import annotations

import collections
import enum
import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import layers
from ..tape import Step, Tape
from .labels import FIXED, Label, Ties, aligned, dims_of, placed

AT_THE_BOUNDARY = "its channels are inputs or outputs of the model"
TIED = "its channels pass through a tied weight"
_FIXED_SIZE = "its channels meet a tensor whose size is fixed"
_SCRIPTED = "a TorchScript module cannot be resized"


class Origin(enum.IntEnum):
    """What a tensor was computed from. A result has the highest origin among its operands."""

    CONSTANT = 0
    WEIGHT = 1
    INPUT = 2
    ACTIVATION = 3


class Axis(NamedTuple):
    """One dimension of a parameter or a buffer, and the numbers of its slices."""

    name: str
    dim: int
    numbers: Label


class Flow:
    """The state of a trace. A tensor's labels never share a dimension.

    Attributes:
        axes: Every dimension of the model's state dict that is longer than 1.
        ties: What is known of their numbers.
        made: Marks the numbers that are a weight's outputs in some product.
        read: Marks those that are a weight's inputs.
        heads: Marks those that a product of two activations sums over, as attention does.
        aligned: Marks those that a kernel takes only in multiples of 16 bytes.
        step: The step that is being followed.
    """

    step: Step

    def __init__(self, model: nn.Module) -> None:
        self.axes: list[Axis] = []
        count = FIXED + 1
        for name, tensor in _saved_tensors(model).items():
            for dim, size in enumerate(tensor.shape):
                if size > 1:
                    self.axes.append(Axis(name, dim, np.arange(count, count + size)))
                    count += size
        self.ties = Ties(count)
        self.made, self.read, self.heads, self.aligned = np.zeros((4, count), dtype=bool)
        self._labels: dict[Tensor, list[Label]] = {}
        self._origins: dict[Tensor, Origin] = {}
        self._overlaps: list[tuple[Label, Label]] = []
        self._grids: list[Label] = []
        self._parameters = {name for name, _ in model.named_parameters()}
        self._block_what_cannot_be_replaced(model)
        self.ties.block(np.array([FIXED]), _FIXED_SIZE)

    def start(self, tape: Tape) -> None:
        """Labels the parameters and buffers of a tape."""
        for axis in self.axes:
            tensor = tape.state[axis.name]
            self.add(tensor, placed(axis.numbers, axis.dim, tensor.ndim))
        self._origins.update({tape.state[name]: Origin.WEIGHT for name in self._parameters})
        self._origins.update(dict.fromkeys(tape.inputs, Origin.INPUT))

    def of(self, tensor: Tensor, ndim: int | None = None) -> list[Label]:
        """Returns a tensor's labels, as they broadcast to a number of dimensions."""
        labels = (self.ties.narrowed(label) for label in self._labels.get(tensor, ()))
        return [aligned(label, ndim or tensor.ndim) for label in labels if label.size > 1]

    def origin(self, tensor: Tensor) -> Origin:
        """Returns what a tensor was computed from."""
        return self._origins.get(tensor, Origin.CONSTANT)

    def set_origin(self, origin: Origin) -> None:
        """Says what the step's results were computed from."""
        self._origins.update({y: max(origin, self.origin(y)) for y in self.step.results})

    def add(self, tensor: Tensor, *labels: Label) -> None:
        """Gives a tensor some labels. Of two that share a dimension, the later one is blocked."""
        kept = self._labels.setdefault(tensor, [])
        for label in sorted(
            labels, key=lambda x: (self.ties.is_blocked(x).all(), not self.made[x].any())
        ):
            label = self.ties.narrowed(label)
            fits = all(n in (1, size) for n, size in zip(label.shape, tensor.shape, strict=True))
            if label.size == 1 or not fits or any(dims_of(label) & dims_of(k) for k in kept):
                self.block([label])
            else:
                kept.append(label)
                if len(dims_of(label)) > 1:
                    self._grids.append(label)

    def block(self, labels: Iterable[Label], reason: str | None = None) -> None:
        """Keeps some labels from being cut. By default the step is said to mix them."""
        for label in labels:
            self.ties.block(label, reason or f"{self.culprit()} mixes its channels")

    def culprit(self) -> str:
        """Names the step for a user."""
        kind = type(self.step.module).__name__
        is_a_layer = type(self.step.module).__module__.startswith("torch.") or "Norm" in kind
        module = f"an {kind}" if kind[0] in "AEIO" else f"a {kind}"
        return module if is_a_layer else f"{self.step.name.strip('_')}, in {module},"

    def mix(
        self, labels: Iterable[Label], dims: Collection[int], reason: str | None = None
    ) -> list[Label]:
        """Follows an operation that combines the entries along some dimensions.

        A label that also runs along others, as that of several heads does, is left with those.
        """
        mixed = []
        for label in labels:
            if dims_of(label) <= set(dims):
                self.block([label], reason)
                mixed.append(label)
            else:
                mixed.append(self.ties.tie_along(label, dims))
        return mixed

    def meet(self, sides: Iterable[Sequence[Label]]) -> list[Label]:
        """Ties the labels of tensors that are combined entry by entry, and returns the result's."""
        result: list[Label] = []
        for label in itertools.chain(*sides):
            rivals = [other for other in result if dims_of(other) & dims_of(label)]
            if [other.shape for other in rivals] == [label.shape]:
                self.ties.tie(label, rivals[0])
                continue
            self._overlaps += [(label, other) for other in rivals]
            if all(other.size < label.size for other in rivals):
                result = [other for other in result if not dims_of(other) & dims_of(label)]
                result.append(label)
        return result

    def fit(self, label: Label, tensor: Tensor) -> Label:
        """Follows a label that meets a tensor, along dimensions where that has none of its own.

        If the tensor's values differ along those, its size is fixed there. If not, it was probably
        made to fit, as zeros are, and it takes the label.
        """
        shift = label.ndim - tensor.ndim
        covered = {d + shift for own in self.of(tensor) for d in dims_of(own)}
        bare = {d for d in dims_of(label) - covered if d >= shift}
        bare = {d for d in bare if tensor.shape[d - shift] == label.shape[d]}
        is_input = self.origin(tensor) == Origin.INPUT
        was_overwritten = self.step.is_in_place and tensor is self.step.args[0]
        fixed = {
            d for d in bare if is_input or (not was_overwritten and _varies(tensor, d - shift))
        }
        if fixed:
            return self.mix([label], fixed, AT_THE_BOUNDARY if is_input else _FIXED_SIZE)[0]
        if bare == dims_of(label):
            self.add(tensor, aligned(label, tensor.ndim))
        return label

    def label_if_blank(self, tensor: Tensor, dim: int) -> None:
        """Labels a tensor if it was made to fit along a dimension, as a first hidden state is."""
        size = tensor.shape[dim]
        if self.origin(tensor) != Origin.CONSTANT or size == 1 or _varies(tensor, dim):
            return
        marks = (self.made, self.read, self.heads, self.aligned)
        self.made, self.read, self.heads, self.aligned = (np.pad(x, (0, size)) for x in marks)
        self.add(tensor, placed(self.ties.grow(size), dim, tensor.ndim))

    def channels(self, tensor: Tensor | None, dim: int) -> Label | None:
        """Returns the numbers along one dimension, for a step that mixes all the others."""
        if tensor is None:
            return None
        dim %= tensor.ndim
        labels = self.mix(self.of(tensor), set(range(tensor.ndim)) - {dim})
        return next((label.ravel() for label in labels if dims_of(label) == {dim}), None)

    def finish(self) -> None:
        """Settles the choices that later steps could have made, and did not."""
        for pair in self._overlaps:
            small, large = sorted(map(self.ties.narrowed, pair), key=np.size)
            if dims_of(small) & dims_of(large) and not self.ties.is_blocked(small).all():
                self.ties.tie(small, large)
            else:
                for label, other in ((small, large), (large, small)):
                    self.mix([label], dims_of(other), _FIXED_SIZE)
        # What is left of a tensor has to be a tensor, so it can be cut along only one dimension.
        for label in map(self.ties.narrowed, self._grids):
            if len(dims := dims_of(label)) > 1:
                lines = {
                    d: np.moveaxis(label, d, 0).reshape(label.shape[d], -1)[:, 0] for d in dims
                }
                longest = max(dims, key=lambda d: len(np.unique(self.ties.roots(lines[d]))))
                self.ties.tie_along(label, dims - {longest})

    def _block_what_cannot_be_replaced(self, model: nn.Module) -> None:
        owners = collections.Counter(p for m in model.modules() for p in m.parameters(False))
        params = dict(model.named_parameters())
        for axis in self.axes:
            if axis.name in params and owners[params[axis.name]] > 1:
                self.ties.block(axis.numbers, TIED)
            elif isinstance(layers.locate(model, axis.name)[0], torch.jit.ScriptModule):
                self.ties.block(axis.numbers, _SCRIPTED)


def _saved_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Returns the parameters, and the buffers that a state dict could restore after a cut."""
    saved: dict[str, Tensor] = dict(model.named_parameters())
    for name, buffer in model.named_buffers():
        layer, attribute = layers.locate(model, name)
        if attribute not in layer._non_persistent_buffers_set:
            saved[name] = buffer
    return saved


def _varies(tensor: Tensor, dim: int) -> bool:
    """Whether most slices differ from the next. A mask that is repeated for each head does not."""
    if tensor.layout != torch.strided:
        return True
    slices = tensor.movedim(dim, 0)
    differ = (slices[1:] != slices[:-1]).reshape(len(slices) - 1, -1).any(1)
    return 2 * int(differ.sum()) > len(differ)
