"""An optimizer around another one: it shares that one's groups, and saves its state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves, tree_map_only

from .._core import working_dtype
from .checkpoint import BASE_PREFIX, CHECKED_STATE, StateDict, keyed_params
from .groups import LIVE_SETTINGS, Group
from .hooks import nested_optimizers


class Wrapper(Optimizer):
    """Has the groups of ``base``, and a state of its own. A state dict holds the states of both.

    Attributes:
        base: The optimizer inside, which a subclass sets before it calls ``__init__``.
    """

    base: Optimizer

    def __init__(self, params: Any, defaults: Group) -> None:
        # Torch's __init__ would empty the groups. This makes all else that it does.
        Optimizer.__setstate__(self, {"defaults": {}, "state": defaultdict(dict)})
        self.defaults = {**getattr(self.base, "defaults", {}), **defaults}
        self._name_base_entries()

    def __getstate__(self) -> dict[str, Any]:
        return {"base": self.base, "defaults": self.defaults, "state": self.state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "param_groups"})

    @property
    def param_groups(self) -> list[Group]:
        """The base's groups. It may have replaced or added some by itself."""
        for group in (groups := self.base.param_groups):
            for key in LIVE_SETTINGS:
                if key not in group:
                    group[key] = self.defaults[key]
        return groups

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        self.base.param_groups[:] = groups  # in place, since the base may share the list too

    def add_param_group(self, param_group: Group) -> None:
        """Adds a group to the base."""
        self.base.add_param_group(param_group)

    def zero_grad(self, *args: Any, **kwargs: Any) -> None:
        """Has the base reset the gradients.

        Args:
            *args: For the base's ``zero_grad``.
            **kwargs: The same, such as ``set_to_none``.
        """
        self.base.zero_grad(*args, **kwargs)

    def state_dict(self) -> StateDict:
        """Torch's state dict, in which each parameter also has the base's entries."""
        with self.register_state_dict_post_hook(_add_base_state, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Loads the base's part into the base, after every other hook has accepted the whole."""
        with self.register_load_state_dict_pre_hook(_load_base_state):
            super().load_state_dict(state_dict)

    def _name_base_entries(self) -> None:
        """Lists the base's entries in our state, since unflattening restores only listed ones."""
        for param, entries in getattr(self.base, "state", {}).items():
            if entries and isinstance(param, Tensor):
                state = self.state[param]
                for name in entries:
                    state.setdefault(f"{BASE_PREFIX}{name}")


def _add_base_state(wrapper: Any, state_dict: StateDict) -> None:
    saved = dict(wrapper.base.state_dict())
    others = dict(saved.pop("state", {}))
    for key, _ in keyed_params(wrapper, state_dict):
        ours = state_dict["state"].get(key, {})
        entries = {name: v for name, v in ours.items() if not name.startswith(BASE_PREFIX)}
        entries.update({f"{BASE_PREFIX}{name}": v for name, v in others.pop(key, {}).items()})
        if entries:
            state_dict["state"][key] = entries
    for group, theirs in zip(
        state_dict["param_groups"], saved.pop("param_groups", ()), strict=False
    ):
        group.update({key: value for key, value in theirs.items() if key not in group})
    if saved or others:  # what a third-party optimizer saves beyond torch's layout
        state_dict["base"] = {**saved, "state": others}


def _load_base_state(wrapper: Any, state_dict: StateDict) -> None:
    saved = {"state": {}, **state_dict.get("base", {}), "param_groups": state_dict["param_groups"]}
    saved["state"], stand_ins = dict(saved["state"]), {}
    for key, param in keyed_params(wrapper, state_dict):
        entries = state_dict[CHECKED_STATE].get(key, {})
        if theirs := {
            name.removeprefix(BASE_PREFIX): value
            for name, value in entries.items()
            # Unflattening gives an empty dict for each entry that the checkpoint lacks.
            if name.startswith(BASE_PREFIX) and (not isinstance(value, dict) or value)
        }:
            saved["state"][key] = theirs
        if "master" in entries:  # or torch would round this state to 16 bits
            stand_ins[param] = param.detach().to(working_dtype(param))
    with standing_in(wrapper.base, stand_ins):
        wrapper.base.load_state_dict(_cloned(saved))


@contextmanager
def standing_in(base: Optimizer, stand_ins: Mapping[Tensor, Tensor]) -> Iterator[None]:
    """Has an optimizer take some tensors for its parameters, inside the block.

    Changing a parameter's dtype in place would detach the hooks of DistributedDataParallel.
    """
    for param, stand_in in stand_ins.items():
        vars(stand_in).update(vars(param))
    _replace(base, stand_ins)
    try:
        yield
    finally:
        _replace(base, {new: old for old, new in stand_ins.items()})


def widen_state(base: Optimizer, param: Tensor) -> None:
    """Brings to float32 any state that the base made while it stepped a 16-bit parameter itself."""

    def widen(value: Tensor) -> Tensor:
        return value.to(working_dtype(param)) if value.dtype == param.dtype else value

    for table in _tables(base):
        if param in table:
            table[param] = tree_map_only(Tensor, widen, table[param])


def forget_if_stale(base: Optimizer, param: Tensor) -> bool:
    """Drops an optimizer's state for a parameter if none of it has that parameter's shape."""
    tables = [table for table in _tables(base) if param in table]
    buffers = tree_leaves([table[param] for table in tables])
    if any(isinstance(buffer, Tensor) and buffer.shape == param.shape for buffer in buffers):
        return False
    for table in tables:
        del table[param]
    return True


@contextmanager
def restored_on_error(base: Optimizer) -> Iterator[None]:
    """Puts an optimizer's state, settings and attributes back if the block raises."""
    shallow = [vars(each) for each in nested_optimizers(base)] + base.param_groups
    saved = [(table, dict(table)) for table in shallow]
    saved += [(table, {k: _cloned(v) for k, v in table.items()}) for table in _tables(base)]
    try:
        yield
    except BaseException:
        for table, entries in saved:
            for key in table.keys() - entries.keys():
                del table[key]
            table.update(entries)
        raise


def _cloned(tree: Any) -> Any:
    return tree_map_only(Tensor, Tensor.clone, tree)


def _tables(base: Optimizer) -> list[dict[Any, Any]]:
    """The dicts in which an optimizer, or one inside it, keeps something for each parameter."""
    found = {
        id(value): value
        for each in nested_optimizers(base)
        for name, value in vars(each).items()
        if isinstance(value, dict)
        and (name == "state" or isinstance(next(iter(value), None), Tensor))
    }
    return list(found.values())


def _replace(base: Optimizer, new: Mapping[Tensor, Tensor]) -> None:
    if not new:
        return
    for group in base.param_groups:
        group["params"][:] = [new.get(param, param) for param in group["params"]]
    for table in _tables(base):
        for old in [old for old in new if old in table]:
            table[new[old]] = table.pop(old)
