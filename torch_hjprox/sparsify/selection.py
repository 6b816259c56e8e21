"""Chooses the weights to sparsify, and keeps the reason for each one that is left out."""

from __future__ import annotations

import fnmatch
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from . import layers
from .costs import Costs
from .messages import staying
from .probe import Probe
from .structures import SingleWeights, Structure, TwoOfFour
from .tape import Tape
from .units import EXCLUDED, KINDS, Aim, Budget, Choice, UnitSet, find_units
from .weights import Weight, find_weights
from .whole_units import WholeUnits

STRUCTURES = ("weights", "2:4", *KINDS)

_NOT_MATRICES = "it is a bias, a scale or a single vector"
_EMBEDDINGS = "2:4 does not speed up an embedding"
_UNSURPRISING = (EXCLUDED, _NOT_MATRICES, _EMBEDDINGS)  # these do not warn


def check_structure(structure: Any, aim: Aim) -> tuple[str, ...]:
    """Returns the kinds of units that a user's ``structure`` names: none, for scattered zeros."""
    names = tuple(structure) if isinstance(structure, tuple | list | set) else (structure,)
    if not names or not all(name in (KINDS if names[1:] else STRUCTURES) for name in names):
        raise ValueError(
            f"structure must be one of {STRUCTURES}, or {KINDS} together, but got {structure!r}."
        )
    kinds = tuple(kind for kind in KINDS if kind in names)
    if names == ("2:4",) and aim.target != 0.5:
        raise ValueError(f"2:4 makes half the weights zero: pass target=0.5, not {aim.target}.")
    if aim.options and not kinds:
        raise ValueError(
            f"{aim.options[0]} is for cutting whole units, and {names[0]!r} leaves every shape as "
            f"it is. Pass structure={KINDS}, or one of the two."
        )
    return kinds


class Exclusions:
    """What a user's ``exclude`` argument names. Each of its entries must match some parameter."""

    def __init__(self, model: nn.Module, exclude: Any) -> None:
        kinds = (str, type, Tensor, nn.Module)
        self._entries = [exclude] if isinstance(exclude, kinds) else list(exclude)
        self._params: set[Tensor] = set()
        for entry in self._entries:
            if not isinstance(entry, kinds):
                raise TypeError(
                    f"exclude must hold modules, classes, parameters or names, but holds {entry!r}."
                )
            if not (matches := _parameters_matching(model, [entry])):
                shown = (
                    f"a tensor of shape {tuple(entry.shape)}"
                    if isinstance(entry, Tensor)
                    else entry
                )
                raise ValueError(
                    f"exclude holds {shown!r}, which matches no parameter of the model. Names are "
                    "those of model.named_modules() or model.named_parameters(), and may use *."
                )
            self._params |= matches

    def parameters(self, model: nn.Module) -> set[Tensor]:
        """Returns the excluded parameters, with any that the model has gained since."""
        return self._params | _parameters_matching(model, self._entries)


def _parameters_matching(model: nn.Module, entries: list[Any]) -> set[Tensor]:
    def matches(name: str, thing: object) -> bool:
        return any(
            fnmatch.fnmatchcase(name, entry)
            if isinstance(entry, str)
            else entry is thing or (isinstance(entry, type) and isinstance(thing, entry))
            for entry in entries
        )

    if not entries:
        return set()
    modules = model.named_modules(remove_duplicate=False)
    params = model.named_parameters(remove_duplicate=False)
    found = {p for name, module in modules if matches(name, module) for p in module.parameters()}
    found |= {p for name, p in params if matches(name, p)}
    return found | {p for w in find_weights(model) if matches(w.name, w) for p in w.sources}


class Selection:
    """The weights that a `Sparsifier` works on.

    By itself this never changes. That is all that a pickle from version 0.1 allows, which does not
    hold the model.

    Attributes:
        structure: Ranks the chosen weights. It is None if there are none.
        skipped: For the name of each weight that is left out, the reason.
        masked: For each parameter under a pruning mask, the entries that the mask has at zero.
        normalised: For each parameter whose slices are normalised, its gain and their dimension.
        spared_dims: For each parameter whose slices must each keep an entry, their dimension.
    """

    model: nn.Module | None = None
    _expected: Collection[str] = ()  # skipped weights that need no warning, whatever the reason

    def __init__(self, structure: Structure | None = None) -> None:
        self.structure = structure
        self.skipped: dict[str, str] = {}
        self.masked: dict[Tensor, Tensor] = {}
        self.normalised: dict[Tensor, tuple[Tensor, int]] = {}
        self.spared_dims: dict[Tensor, int] = {}
        self._notices: list[str] = []
        self._announced: set[str | tuple[str, str]] = set()

    def update(self, optimized: set[Tensor], trained: set[Tensor]) -> None:
        """Chooses again, from the model as it now is.

        Args:
            optimized: The parameters that the optimizer has.
            trained: Those of them that are not frozen.
        """

    def is_zero(self, param: Tensor) -> Tensor:
        """Marks the entries of a parameter that its layer sees as zero."""
        zeros = param.detach() == 0
        return zeros | self.masked[param].to(param.device) if param in self.masked else zeros

    def announce(self, *, mid_run: bool) -> None:
        """Warns, once each, of weights that are left out and of a target that is out of reach."""
        news = {
            name: why
            for name, why in self.skipped.items()
            if not (
                why in _UNSURPRISING or name in self._expected or (name, why) in self._announced
            )
        }
        for message in (*self._notices, staying(news, "as they are" if mid_run else "dense")):
            if message and message not in self._announced:
                warnings.warn(message, stacklevel=3)
        self._announced.update(self._notices, self.skipped.items())


class ModelSelection(Selection):
    """A selection that follows a model whose layers are frozen, thawed, resized or replaced."""

    model: nn.Module

    def __init__(
        self, model: nn.Module, structure: Any, aim: Aim, example_inputs: Any, exclude: Any
    ) -> None:
        self.kinds = check_structure(structure, aim)
        if self.kinds and example_inputs is None:
            raise ValueError(
                f"structure={structure!r} traces the model, so it needs example_inputs. Pass one "
                "batch."
            )
        super().__init__()
        self.model, self._aim = model, aim
        self._is_two_of_four = "2:4" in structure
        self._exclusions = Exclusions(model, exclude)
        # A copy, since the example is often a view that would keep a whole data set alive.
        inputs = dict(example_inputs) if isinstance(example_inputs, Mapping) else example_inputs
        self._example_inputs = tree_map_only(Tensor, lambda x: x.detach().clone(), inputs)
        self._first_device = next(model.parameters(), torch.empty(0)).device
        self._traced: dict[str, Any] = {}  # what running the model showed, for these shapes
        self._shapes: list[tuple[str, torch.Size]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_traced": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_kind" in state:  # as it was pickled when there was one kind of unit
            self._aim, self._is_two_of_four = Aim(state["_target"]), state["_kind"] == "2:4"
            self.kinds = ("channels",) if state["_kind"] == "channels" else ()

    @torch.inference_mode(False)
    def update(self, optimized: set[Tensor], trained: set[Tensor]) -> None:
        """See `Selection`."""
        weights = list(find_weights(self.model))
        if (shapes := [(weight.name, weight.shape) for weight in weights]) != self._shapes:
            self._shapes, self._traced = shapes, {}
        excluded = self._exclusions.parameters(self.model)
        reasons = {w: _reason_to_skip(w, excluded, optimized, trained) for w in weights}
        self.skipped = {weight.name: why for weight, why in reasons.items() if why}
        self._notices = []
        # Of layers that share a weight, the last one stands for it: the head, not the embedding.
        chosen = {w.param: w for w in weights if w.param is not None and not reasons[w]}
        self.masked = {p: mask for p, w in chosen.items() if (mask := w.masked()) is not None}
        self.normalised = {
            w.param: (w.gain, w.norm_dim)
            for w in weights
            if w.param in trained and w.gain is not None and w.norm_dim is not None
        }
        self.spared_dims = {}
        if not chosen:
            self.structure = None
        elif self.kinds:
            self.structure = self._whole_units(chosen.values(), trained, excluded)
        else:
            self.spared_dims = {p: w.norm_dim for p, w in chosen.items() if w.norm_dim is not None}
            build = self._two_of_four if self._is_two_of_four else self._single_weights
            self.structure = build(chosen)

    def _single_weights(self, chosen: dict[Tensor, Weight]) -> Structure:
        spared = sum(p.shape[self.spared_dims[p]] if p in self.spared_dims else 1 for p in chosen)
        target, total = self._aim.target, sum(p.numel() for p in chosen)
        structure = SingleWeights(list(chosen), target, spared)
        if (count := round(structure.goal * total)) < round(target * total):
            what = "a layer, or a unit under weight_norm" if self.spared_dims else "a layer"
            self._notices.append(
                f"target={target:g} would empty {what}, so {count} of the {total} weights will "
                f"go, which is {structure.goal:.1%}."
            )
        return structure

    def _two_of_four(self, chosen: dict[Tensor, Weight]) -> Structure | None:
        has_bare_weights = any(weight.is_bare for weight in chosen.values())
        if has_bare_weights and self._example_inputs is not None and not self._traced:
            probe = self._probe()
            self._traced = {"input_dims": Costs(probe.model, Tape(probe)).input_dims}
        seen = self._traced.get("input_dims", {})
        dims, guessed = {}, []
        for param, weight in chosen.items():
            dim = seen.get(weight.name, weight.input_dim) if weight.is_bare else weight.input_dim
            if isinstance(weight.layer, layers.EMBEDDINGS):
                self.skipped[weight.name] = _EMBEDDINGS
            elif weight.shape[dim] % 4:
                self.skipped[weight.name] = "its inputs do not come in fours"
            else:
                dims[param] = dim
                if weight.is_bare and weight.name not in seen:
                    guessed.append(f"{weight.name} along dimension {dim}")
        if guessed:
            self._notices.append(
                f"2:4 runs along a weight's inputs, and takes those of {', '.join(guessed)}. To "
                "have that read from the model's matrix products, pass example_inputs."
            )
        return TwoOfFour(dims) if dims else None

    def _probe(self) -> Probe:
        device = next(self.model.parameters()).device  # a trainer may have moved the model

        def follow(x: Tensor) -> Tensor:
            return x.to(device) if x.device == self._first_device else x

        return Probe(self.model, tree_map_only(Tensor, follow, self._example_inputs))

    def _whole_units(
        self, chosen: Collection[Weight], trained: set[Tensor], excluded: set[Tensor]
    ) -> Structure | None:
        def objection(units: UnitSet) -> str | None:
            if all(reader.parameter(self.model) in trained for reader in units.readers):
                return None
            return f"the optimizer does not train a layer that reads its {units.kind}"

        if not self._traced:
            self._traced = {"graph": find_units(self._probe())}
        choice = Choice(self.model, self._traced["graph"], self.kinds, excluded, objection)
        self.skipped |= choice.skipped(chosen)
        self._expected = {weight.name for weight in chosen if not choice.is_surprising(weight)}
        if not choice.sets:
            return None
        budget = Budget.plan(self._traced["graph"], choice.sets, self._aim)
        self._notices += budget.notices
        return WholeUnits(self.model, choice.sets, budget, trained)


def _reason_to_skip(
    weight: Weight, excluded: set[Tensor], optimized: set[Tensor], trained: set[Tensor]
) -> str | None:
    if excluded.intersection(weight.sources):
        return EXCLUDED
    if not weight.is_matrix:
        return _NOT_MATRICES
    if weight.param is None:
        return "its parametrization fills zeros in"
    if weight.param.requires_grad and weight.param not in optimized:
        return "the optimizer does not have it"
    return None if weight.param in trained else "it is frozen"
