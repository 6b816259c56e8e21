"""Steers a penalty, step by step, to a target sparsity."""

from __future__ import annotations

import atexit
import itertools
import warnings
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only
from torch.utils.hooks import RemovableHandle

from .._core import integer, real
from .._prox import WarmState
from ..optim import (
    FORMAT_VERSION,
    ProxOptimizer,
    check_version,
    copy_state,
    unwrap,
)
from ..regularizers import MCP, Penalty
from . import sharding
from .masks import check_any_optimizer
from .messages import listed, with_reasons
from .probe import check_model
from .saving import ShardedBuffers, Sidecar
from .selection import ModelSelection, Selection
from .sharding import local
from .shrinkage import Shrinkage
from .steering import States, Steering, memory_of
from .units import Aim
from .watching import LOGGER, LoadHook

_NEGLIGIBLE = 0.01  # a share of zeros that a dense model can have by chance, or as padding

_ATTACHED: weakref.WeakSet[Sparsifier] = weakref.WeakSet()


class Sparsifier:
    """Makes ``optimizer.step()`` drive a model to a target sparsity, and then hold it there.

    After each step it takes a penalty's prox, at the strength that gives the zeros now due. What
    the prox takes away is remembered for a while, so a weight that is wanted can return. Weights
    are ranked as in Adam's metric, by size and by gradient, whatever the optimizer.

    It starts from the zeros that the model has, and follows layers that are frozen, thawed or
    resized. It warns of weights that it leaves out, and of a run that ends off target.

    Its progress is part of the optimizer's state dict. To resume, build both again and load that.

    Under FSDP2, each process works on its own shards, and all must make the same calls.

    Args:
        model: The model. Every weight matrix or filter that the optimizer trains is chosen.
        optimizer: Any ``torch.optim.Optimizer``, or a trainer's wrapper around one.
        target: The fraction to end at zero: of the chosen weights, or for whole units, of the
            ``measure``. With ``"2:4"`` it must be 0.5. No layer is emptied.
        steps: The calls of ``optimizer.step()`` until the zeros are final. Make it about 80% of
            those that are left, so that the other weights can recover.
        structure: ``"weights"``, or ``"2:4"``: two zeros in each four consecutive inputs of a unit.
            Or whole units, for `shrink` to cut out: ``"channels"`` (or neurons), attention
            ``"heads"``, or ``("channels", "heads")``.
        measure: For whole units, what ``target`` is a fraction of: the ``"count"`` of those that
            can go, or the whole model's ``"parameters"`` or ``"multiply_adds"``.
        round_to: For whole units, each width that is cut ends at a multiple of this.
        uniform: For whole units, whether the model's repeated blocks keep one shape.
        example_inputs: One batch: a tensor, a tuple of arguments, or a dict. Whole units need it.
            ``"2:4"`` uses it to see which way a custom module multiplies by its matrices.
        exclude: Modules, their classes, parameters or names (``*`` matches anything) to leave
            dense. With whole units such a layer keeps its outputs, and may still lose inputs.
        regularizer: The penalty, as a function of a weight's or a channel's size in units of the
            threshold. Its strength is steered. The default, ``R.MCP(1.0, gamma=1.2)``, leaves
            alone whatever is a fifth above the threshold.

    Example:
        >>> layer = torch.nn.Linear(10, 10)
        >>> optimizer = torch.optim.AdamW(layer.parameters())
        >>> sparsifier = hj.sparsify.Sparsifier(layer, optimizer, target=0.9, steps=20)
        >>> for x in torch.randn(25, 8, 10):
        ...     optimizer.zero_grad()
        ...     (layer(x) - x).square().mean().backward()
        ...     optimizer.step()
        >>> hj.sparsify.report(layer).sparsity
        0.9
    """

    _holds_zeros = True  # the optimizer looks for this
    _hooks: Sequence[RemovableHandle] = ()
    _load_hook: RemovableHandle | None = None
    _sidecar: Sidecar | None = None  # holds the progress, unless the optimizer is one of ours
    _layout: Any = None  # of the trained parameters, when the weights were last chosen
    _found: dict[Tensor, Tensor] | None = None  # zeros, from before the first step until after it
    _is_stepping = False  # a step that calls its parent class's runs the hooks twice
    _may_end_quietly = False  # it has warned since its last step, or the run goes on elsewhere

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        *,
        target: float,
        steps: int,
        structure: str | Sequence[str] = "weights",
        measure: str = "count",
        round_to: int = 1,
        uniform: bool = False,
        example_inputs: Any = None,
        exclude: Iterable[Any] = (),
        regularizer: Penalty | None = None,
    ) -> None:
        model, ours = check_model(model, sharded=True), unwrap(optimizer)
        self._optimizer = ours or check_any_optimizer(optimizer)[0]
        self._sidecar = None if ours else Sidecar(self, model, self._optimizer)
        target = real("target, a fraction,", target, at_least=0, below=1)
        self._steps = integer("steps", steps, at_least=1)
        aim = Aim(target, measure, round_to, uniform)
        selection = ModelSelection(model, structure, aim, example_inputs, exclude)
        kinds = selection.kinds
        structure = kinds[0] if len(kinds) == 1 else kinds or structure
        settings = (f"target={target:g}", f"steps={self._steps}", f"structure={structure!r}")
        self._settings = ", ".join([*settings, *aim.options])
        self._names: dict[Tensor, str] = {}
        self._params: list[Tensor] = []  # all that the optimizer has trained, frozen since or not
        self._selection: Selection = selection
        self._select()
        if (chosen := self._selection.structure) is None:
            raise _nothing_to_sparsify(kinds, self.skipped)
        penalty = MCP(1.0, gamma=1.2) if regularizer is None else regularizer
        self._shrinkage = Shrinkage(penalty, chosen.weights[0], grouped=bool(kinds))
        earlier = [other for other in _ATTACHED if set(other._params) & set(self._params)]
        for other in earlier:
            if other._optimizer is self._optimizer:
                raise ValueError(f"The model has {other!r} already. Call its remove() first.")
        if self._sidecar is not None:
            self._sidecar.resume(self._optimizer)
        self._check_settings(self._run().get("settings"))
        ShardedBuffers(self).restore()
        self._selection.announce(mid_run=False)
        for other in earlier:  # the model has moved on to a new optimizer
            other._stop_watching()
        self._attach()

    def __getstate__(self) -> dict[str, Any]:
        # A copy of an optimizer has none of its hooks, so keep only whether there were any.
        return {**vars(self), "_hooks": bool(self._hooks), "_load_hook": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _hooks=(), _may_end_quietly=True)
        if "_structure" in state:  # as version 0.1 pickled it
            self._selection = Selection(vars(self).pop("_structure"))
        if state["_hooks"]:
            self._attach()

    def __del__(self) -> None:
        self._log_if_unfinished()

    def __repr__(self) -> str:
        return f"Sparsifier({self._settings})"

    @property
    def steps_left(self) -> int:
        """The optimizer steps until the zeros are final. A model is on target once this is 0."""
        return max(0, self._steps - self._steps_taken)

    @property
    def skipped(self) -> dict[str, str]:
        """For the name of each weight that is left out, the reason."""
        return dict(self._selection.skipped)

    def remove(self) -> None:
        """Lets go of the optimizer. If training goes on, the zeros fill in again."""
        for hook in self._hooks:
            hook.remove()
        for param in self._params if self._hooks else ():
            self._memory(param).forget()
        if self._hooks and self._sidecar is not None:
            self._sidecar.leave(self._optimizer)
        self._hooks = ()
        self._stop_watching()
        _ATTACHED.discard(self)

    def state_dict(self) -> dict[str, Any]:
        """Returns its part of the optimizer's state, to go on with under a new optimizer."""
        states = {self._names[p]: self._memory(p).entries() for p in self._params}
        return {"format_version": FORMAT_VERSION, "settings": self._settings, "state": states}

    @torch.inference_mode(False)
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes a run.

        Args:
            state_dict: What `state_dict` returned, for the same model and settings.
        """
        self._check_saved(state_dict)
        for name, param in {name: param for param, name in self._names.items()}.items():
            self._memory(param).forget()
            if entries := state_dict["state"].get(name):
                self._keep_copies(param, entries)
        self._select()

    def _keep_copies(self, param: Tensor, entries: dict[str, Any]) -> None:
        """Puts saved entries into a parameter's memory, with its device and its sharding."""
        copies = copy_state(entries, param)
        if sharding.is_sharded([param]):
            copies = tree_map_only(Tensor, lambda copy: sharding.as_buffer(copy, param), copies)
        self._memory(param, writing=True).keep(**copies)

    def _check_saved(self, state_dict: dict[str, Any]) -> None:
        check_version(state_dict.get("format_version"))
        self._check_settings(state_dict["settings"])
        params = {name: param for param, name in self._names.items()}
        for name, entries in state_dict["state"].items():
            shapes = {value.shape for value in entries.values() if isinstance(value, Tensor)}
            if entries and (name not in params or shapes - {params[name].shape}):
                raise ValueError(f"The checkpoint's {name} does not fit. It is from another model.")

    def _attach(self) -> None:
        self._hooks = [
            self._optimizer.register_step_pre_hook(self._before_step),
            self._optimizer.register_step_post_hook(self._after_step),
        ]
        if isinstance(self._optimizer, ProxOptimizer):
            self._hooks.append(self._optimizer._register_finalize_hook(self._warn_if_off_target))
        if self._sidecar is not None:
            self._hooks += self._sidecar.attach(self._optimizer)
        self._hooks += ShardedBuffers(self).attach(self._optimizer)
        # While a model that holds its own Sparsifier is being copied, it has no attributes yet.
        model = self._selection.model if hasattr(self._selection, "structure") else None
        if model is not None and hasattr(model, "_load_state_dict_post_hooks"):
            # Through the base class, since a TorchScript module hides this method.
            self._load_hook = nn.Module.register_load_state_dict_post_hook(model, LoadHook(self))
        _ATTACHED.add(self)

    def _stop_watching(self) -> None:
        self._may_end_quietly = True
        if self._load_hook is not None:
            self._load_hook.remove()

    # The state

    @property
    def _states(self) -> States:
        return (self._sidecar or self._optimizer).state

    def _memory(self, param: Tensor, *, writing: bool = False) -> WarmState:
        return memory_of(self._states, param, writing=writing)

    def _run(self, *, writing: bool = False) -> WarmState:
        """Returns the memory of the parameter that holds the run's step and settings."""
        candidates = itertools.chain(self._params, self._names)
        holders = (param for param in candidates if self._memory(param).has("step"))
        return self._memory(next(holders, self._params[0]), writing=writing)

    @property
    def _steps_taken(self) -> int:
        return (self._run().get("step") or 0) if self._params else 0

    def _check_settings(self, saved: str | None) -> None:
        if saved not in (None, self._settings):
            raise ValueError(
                f"The saved run is of a Sparsifier with {saved}, not {self._settings}. "
                "Use those settings, or load only the model's weights to start afresh."
            )

    # Choosing the weights

    def _trained(self) -> list[Tensor]:
        """Returns the parameters that are not frozen, by their flag or by their group's rate."""
        groups = self._optimizer.param_groups
        moving = [group for group in groups if group.get("lr") != 0] if len(groups) > 1 else groups
        # A rate of 0 in all groups is a warm-up. So is a first step that moves only the biases.
        if any(p.ndim > 1 or self._steps_taken for group in moving for p in group["params"]):
            groups = moving
        return [param for group in groups for param in group["params"] if param.requires_grad]

    def _current_layout(self) -> list[tuple[int, torch.Size]]:
        return [(id(param), param.shape) for param in self._trained()]

    def _select(self) -> None:
        """Chooses the weights, from the model and the optimizer as they now are."""
        optimized = {p for group in self._optimizer.param_groups for p in group["params"]}
        if (model := self._selection.model) is not None:
            # Sharding replaces every parameter, and a trainer may shard after this was made.
            names = {p: name for name, p in check_model(model, sharded=True).named_parameters()}
            kept = (p for p in self._names if p in optimized or self._memory(p).entries())
            self._names = {p: self._names[p] for p in kept} | names
        trained, known = set(self._trained()), set(self._params)
        self._params = [
            p for p in self._names if p in trained or p in known or self._memory(p).entries()
        ]
        if not self.steps_left:  # a layer that is frozen with its final zeros still counts
            trained |= {param for param in self._params if self._memory(param).has("zeros")}
        self._selection.update(optimized, trained)
        self._layout = self._current_layout()

    def _is_zero(self, param: Tensor) -> Tensor:
        return local(self._selection.is_zero(param))

    # Warnings

    def _warn_if_off_target(self) -> None:
        """Warns if the model, as it now is, has fewer zeros than were asked for."""
        self._select()
        self._selection.announce(mid_run=self._steps_taken > 0)
        if (structure := self._selection.structure) is None:
            return
        if (sparsity := structure.sparsity(self._is_zero)) >= structure.goal:
            return
        if cause := self._why_off_target(structure.weights):
            self._may_end_quietly = True
            warnings.warn(f"{self!r} is off target, at {sparsity:.2%}. {cause}", stacklevel=3)

    def _why_off_target(self, weights: list[Tensor]) -> str | None:
        if self.steps_left:
            return (
                f"It has taken {self._steps_taken} of its {self._steps} steps. Train on, or lower "
                "steps. They count calls of optimizer.step(), so there are fewer with gradient "
                "accumulation, more processes or early stopping."
            )
        if late := [self._names[w] for w in weights if not self._has_final_zeros(w)]:
            return (
                f"These were thawed, added or resized after the zeros were final: {listed(late)}. "
                "Call remove(), and make a new Sparsifier, which starts from the present zeros."
            )
        if any(sharding.count({w: ~local(w).isfinite()}) for w in weights):
            return "Training has diverged: some weights are NaN or infinite."
        held = ((w, local(self._memory(w).get("zeros")).to(w.device)) for w in weights)
        if any(sharding.count({w: zeros & (local(w) != 0)}) for w, zeros in held):
            return (
                "Its zeros were final, and then the weights were replaced. A best checkpoint or a "
                f"moving average must not be from before step {self._steps}. With a trainer, add "
                "the ProximalWeights callback from torch_hjprox.integrations."
            )
        return None  # the zeros are intact, but a layer that had more than its share is gone

    def _has_final_zeros(self, weight: Tensor) -> bool:
        zeros = self._memory(weight).get("zeros")
        return zeros is not None and zeros.shape == weight.shape

    def _log_if_unfinished(self) -> None:
        """The last resort, for a program that ends with no call that could have warned."""
        quietly, self._may_end_quietly = self._may_end_quietly, True
        if self._hooks and not quietly and self.steps_left:
            LOGGER.warning(
                "%r ended after %d of its steps, so the model is probably off target. Steps count "
                "calls of optimizer.step().",
                self,
                self._steps_taken,
            )

    # A step

    @torch._disable_dynamo
    def _before_step(self, *_: Any) -> None:
        self._check_settings(self._run().get("settings"))
        changed = self._layout != self._current_layout()
        # The optimizer does not show a layer that was replaced, so look at the model at both ends.
        if changed or self._steps_taken in (0, self._steps - 1):
            self._select()
            self._selection.announce(mid_run=self._steps_taken > 0)
        if changed and not self.steps_left:
            self._warn_if_off_target()
        self._found = None if self._steps_taken else self._find_zeros()
        self._is_stepping = True

    _check = _before_step  # pickles from version 0.1 look the hook up under this name

    def _find_zeros(self) -> dict[Tensor, Tensor]:
        """Returns the zeros of a model that has been pruned before."""

        def is_zero(param: Tensor) -> Tensor:
            # A weight that is all zeros has not been pruned. That is how some layers start.
            return self._is_zero(param) & (sharding.count({param: local(param) != 0}) > 0)

        if (structure := self._selection.structure) is None:
            return {}
        if (found := structure.sparsity(is_zero)) > structure.goal + _NEGLIGIBLE:
            warnings.warn(
                f"The model starts at {found:.2%}, above the target of {self!r}. Zeros that are "
                "not masked may fill in. To keep them all, use hold_zeros.",
                stacklevel=2,
            )
        masks = structure.present_zeros(is_zero)
        return {p: m for p, m in masks.items() if sharding.count({p: m}) > _NEGLIGIBLE * p.numel()}

    @torch._disable_dynamo
    @torch.no_grad()
    def _after_step(self, *_: Any) -> None:
        is_first_call, self._is_stepping = self._is_stepping, False
        if not is_first_call or not self._has_stepped():
            return
        step, run = self._steps_taken + 1, self._run(writing=True)
        steering = Steering(
            self._optimizer, self._states, self._params, self._selection, self._shrinkage
        )
        steering.keep_zeros(self._found or {})
        self._found, self._may_end_quietly = None, False
        steering.take_step(step, self._steps, run)
        run.keep(step=step, settings=self._settings)

    def _has_stepped(self) -> bool:
        """False after an overflow, and after a checkpoint tool's step that only makes the state."""
        optimizer = self._optimizer
        if self._sidecar is None:
            return any(state.get("step") for state in optimizer.state.values())
        if getattr(optimizer, "found_inf", None):  # a fused optimizer is called, and skips the step
            return False
        groups = optimizer.param_groups
        params = (p for group in groups for p in group["params"] if p.grad is not None)
        idle = all(group.get("lr") == 0 for group in groups)
        return not idle or any(sharding.count({p: sharding.gradient(p) != 0}) for p in params)


@atexit.register
def _log_unfinished_runs() -> None:
    for sparsifier in list(_ATTACHED):
        sparsifier._log_if_unfinished()


def _nothing_to_sparsify(kinds: Sequence[str], skipped: dict[str, str]) -> ValueError:
    what = f"no {' or '.join(kinds)} that can be removed" if kinds else "no weight to choose"
    return ValueError(with_reasons(f"There is nothing to sparsify: the model has {what}.", skipped))
