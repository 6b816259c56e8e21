"""Counts the multiply-adds of a forward pass, and which weight each product uses."""

from __future__ import annotations

import collections
from collections.abc import Iterator, Sequence

from torch import Tensor, nn

from .tape import RECURRENT, Step, Tape
from .weights import Weight, find_weights

PRODUCTS = {"mm", "bmm", "mv", "dot", "_grouped_mm", "grouped_mm_fallback"}
PRODUCTS_PLUS_BIAS = {"addmm", "baddbmm", "addbmm", "addmv"}
_COPIES = {"clone", "_to_copy", "index", "index_select"}  # as a layer of experts makes


def matrices_of(step: Step) -> tuple[Tensor, ...]:
    """Returns the two factors of a matrix product, or nothing for any other step."""
    if step.name in PRODUCTS_PLUS_BIAS:
        return tuple(step.args[1:3])
    return tuple(step.args[:2]) if step.name in PRODUCTS else ()


def multiply_adds(step: Step) -> list[tuple[int, Sequence[Tensor]]]:
    """Returns the size of each product in a step, and the operands that could be its weight."""
    from torch.utils.flop_counter import flop_registry  # not at the top: it imports Triton

    if step.name == RECURRENT:
        tokens = step.args[0].shape[:-1].numel()
        return [(tokens * w.numel(), [w]) for w in step.args[2] if w.ndim == 2]
    if matrices := matrices_of(step):
        left, right = matrices
        return [(left.numel() * (right.shape[-1] if right.ndim > 1 else 1), [right, left])]
    if step.name == "_trilinear":  # the operation behind nn.Bilinear
        return [(len(step.args[0]) * step.args[1].numel(), step.args[1:2])]
    if (formula := flop_registry.get(step.op.overloadpacket)) is None:
        return []
    result = step.results[0] if len(step.results) == 1 else tuple(step.results)
    return [(formula(*step.args, **step.kwargs, out_val=result) // 2, step.operands)]


class Costs:
    """The multiply-adds of a model's tape, as a dense model computes them.

    Attributes:
        total: All of them.
        by_weight: For each weight's name, those of the products that use it. A product of two
            activations, as in attention, goes to the first weight of the module that computes it.
        input_dims: For each weight that a matrix product used, the dimension that it summed over.
    """

    def __init__(self, model: nn.Module, tape: Tape) -> None:
        self.total = 0
        self.by_weight = collections.Counter[str]()
        self.input_dims: dict[str, int] = {}
        weights = list(find_weights(model))
        self._places = [(w.sources[0].detach(), w) for w in weights]  # where each lies in memory
        for step in tape.steps:
            if step.name in _COPIES:
                self._places += [(step.results[0], w) for _, w in self._locate(step.args[:1])][:1]
            if matrices := matrices_of(step):
                self._note_input_dims(*matrices)
            for count, operands in multiply_adds(step):
                self.total += count
                used = [weight for _, weight in self._locate(operands)]
                if payers := used or [weight for weight in weights if weight.layer is step.module]:
                    self.by_weight[payers[0].name] += count

    def _note_input_dims(self, left: Tensor, right: Tensor) -> None:
        for operand, summed in ((left, -1), (right, max(-2, -right.ndim))):
            for place, weight in self._locate([operand]):
                layout = operand.shape[summed], operand.stride(summed)
                layouts = list(zip(place.shape, place.stride(), strict=True))
                if layout in layouts and place.shape[1:] == weight.shape[1:]:
                    self.input_dims[weight.name] = layouts.index(layout)

    def _locate(self, operands: Sequence[Tensor]) -> Iterator[tuple[Tensor, Weight]]:
        """Yields the weights, or copies of them, that some of the operands are views of."""
        for operand in operands:
            if not (operand.is_sparse or operand.is_nested):
                address = operand.data_ptr()
                for place, weight in self._places:
                    # The stand-ins for a sharded model's weights overlap, but not their storages.
                    is_within = 0 <= address - place.data_ptr() < place.nbytes
                    if is_within and operand.untyped_storage() is place.untyped_storage():
                        yield place, weight
