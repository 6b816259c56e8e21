"""Follows labels from a model's parameters to its outputs, with a rule for each step."""

from __future__ import annotations

import itertools
from collections.abc import Callable

from torch import Tensor

from ..costs import PRODUCTS, PRODUCTS_PLUS_BIAS, multiply_adds
from ..tape import RECURRENT, Step, Tape
from . import moves, products
from .flow import AT_THE_BOUNDARY, Flow, Origin
from .labels import Label

Rule = Callable[[Flow, Step], list[list[Label]] | None]

_NAMES: dict[Rule, str] = {
    moves.reshape: "view _unsafe_view reshape _reshape_alias",
    moves.rearrange: (
        "t transpose permute squeeze unsqueeze expand repeat slice select unbind unfold diagonal "
        "split unsafe_split split_with_sizes pixel_shuffle pixel_unshuffle channel_shuffle"
    ),
    moves.concatenate: "cat",
    moves.stack: "stack",
    moves.glu: "glu",
    moves.index: "index _unsafe_index",
    products.matrix_product: " ".join(PRODUCTS | PRODUCTS_PLUS_BIAS),
    products.convolution: "convolution _convolution",
    products.batch_norm: (
        "native_batch_norm _native_batch_norm_legit _native_batch_norm_legit_no_training "
        "_batch_norm_no_update _batch_norm_with_update cudnn_batch_norm miopen_batch_norm"
    ),
    products.group_norm: "native_group_norm",
    products.embedding: "embedding _embedding_bag _embedding_bag_forward_only",
    products.recurrence: RECURRENT,
}
_RULES = {name: rule for rule, names in _NAMES.items() for name in names.split()}
_LAYERS = (products.matrix_product, products.convolution, products.embedding, products.recurrence)


def follow(flow: Flow, tape: Tape) -> list[tuple[int, list[Label]]]:
    """Follows a tape, and returns each product's multiply-adds with the labels that they follow."""
    flow.start(tape)
    work = []
    for step in _steps_that_matter(tape):
        flow.step = step
        rule = _RULES.get(step.name, moves.any_other)
        origins = (flow.origin(x) for x in step.operands if x.is_floating_point())
        flow.set_origin(Origin.ACTIVATION if rule in _LAYERS else max(origins, default=Origin(0)))
        labels = _apply(rule, flow, step) or []
        counts = [count for count, _ in multiply_adds(step)]
        work += list(zip(counts, itertools.chain(labels, itertools.repeat([])), strict=False))
        if step.results[0] in tape.bases:
            moves.write_through(flow, step.results[0], tape.bases[step.results[0]])
    flow.block((label for y in tape.outputs for label in flow.of(y)), AT_THE_BOUNDARY)
    return work


def _apply(rule: Rule, flow: Flow, step: Step) -> list[list[Label]] | None:
    if not step.results[0].is_nested and not step.results[0].numel():
        return None
    if rule is moves.any_other and not any(map(flow.of, step.operands)):
        return None
    try:
        if rule is not moves.any_other or not multiply_adds(step):
            return rule(flow, step)
    except (ValueError, IndexError, RuntimeError):  # shapes or layouts that the rule does not know
        pass
    labels = [label for x in step.operands for label in flow.of(x)]
    flow.block(labels, f"its channels cannot be followed through {flow.culprit().rstrip(',')}")
    return None


def _steps_that_matter(tape: Tape) -> list[Step]:
    """Leaves out what is computed only to be checked, logged or dropped, which ties nothing."""
    needed: set[Tensor] = set(tape.outputs)
    steps = []
    for step in reversed(tape.steps):
        if not step.results or step.name.startswith("new_"):  # those take only a dtype and device
            continue
        if needed.intersection(step.results) or step.is_in_place or multiply_adds(step):
            needed.update(step.operands)
            steps.append(step)
    return steps[::-1]
