"""The checkpoint format.

Format 2 is torch's state dict, with the changes below. Their shape is set by
``torch.distributed.checkpoint``, which loads only the keys that a new optimizer has, and only
tensors of the shapes that it has.

- Each parameter group gains ``format_version`` and ``optimizer``. Its ``regularizer`` and
  ``sampler`` become empty dicts, which add no key to a distributed checkpoint.
- Each parameter has an entry ``warm``: the bytes that `torch.save` makes of a dict. Its ``entries``
  are the warm starts, whose names and shapes vary, and a `Sparsifier`'s progress. It repeats
  ``format_version`` and ``optimizer``, which a flattened state dict drops from the groups.
- Where the sparse weights are not the training weights, the latter are in ``training_weights``. So
  the model may be saved with either.
- Under `Proximal`, each parameter also has the base's entries, after the prefix ``base.``. Whatever
  else the base saves is under the top-level key ``base``. Since the base's entries may have any
  shape, ``warm`` has the parameter's.
- Bytes are saved by one process only, so they hold `SHARDED` in place of a sharded tensor. A
  `Sparsifier` saves those as entries of the parameter, after the prefix ``sparsifier.``.

Format 1 has the same keys, less the two empty dicts. Its ``warm`` is a tuple of names and values,
and each name starts with ``warm.``.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from .._core import Shards, working_dtype
from .._prox import WarmState
from .buffers import LAST_WEIGHTS
from .groups import LIVE_SETTINGS, live_settings, pickle_as

FORMAT_VERSION = 2
BASE_PREFIX = "base."
CHECKED_STATE = "checked_state"  # where a later hook finds the state, while it is being loaded
SHARDED = "sharded"
_WARM = WarmState.KEY

StateDict = dict[str, Any]


class _Packed(int):
    """Bytes that pass for a number until they are pickled or copied.

    ``flatten_optimizer_state_dict=True`` accepts only tensors and numbers as state, and a tensor
    would have to keep one size. Every other tool leaves both numbers and bytes whole.
    """

    data: bytes

    def __new__(cls, data: bytes) -> _Packed:
        packed = super().__new__(cls, len(data))
        packed.data = data
        return packed

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle_as(self.data)

    def __eq__(self, other: object) -> bool:
        return self.data == getattr(other, "data", other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.data)


def save(
    optimizer: Optimizer, torch_save: Callable[[], StateDict], two_sets: Collection[Tensor]
) -> StateDict:
    """Runs torch's ``state_dict``, and converts the result before a user's hook sees it.

    ``two_sets`` holds the parameters whose training weights differ from their sparse weights.
    """
    stamp = {"format_version": FORMAT_VERSION, "optimizer": _kind(optimizer)}

    def convert(_: Optimizer, state_dict: StateDict) -> None:
        for key, param in keyed_params(optimizer, state_dict):
            if state := dict(state_dict["state"].get(key, {})):
                if param not in two_sets:
                    state.pop(LAST_WEIGHTS, None)
                state[_WARM] = _pack(stamp, state.get(_WARM, {}))
                state_dict["state"][key] = state
        for group in state_dict["param_groups"]:
            group.update(stamp, **{name: {} for name in LIVE_SETTINGS})

    with optimizer.register_state_dict_post_hook(convert, prepend=True):
        return torch_save()


def load(optimizer: Optimizer, torch_load: Callable[[StateDict], None], saved: StateDict) -> None:
    """Runs torch's ``load_state_dict``, but checks first, and keeps dtypes and penalties."""
    live = [live_settings(group) for group in optimizer.param_groups]
    states: dict[Tensor, StateDict] = {}

    def check(_: Optimizer, state_dict: StateDict) -> StateDict:
        states.update(_read(optimizer, state_dict))
        # torch would cast every tensor of the state to its parameter's dtype.
        return {**state_dict, "state": {}, CHECKED_STATE: state_dict["state"]}

    def restore(_: Optimizer) -> None:
        optimizer.state.update(states)
        for group, settings in zip(optimizer.param_groups, live, strict=True):
            group.update(settings)
            group.pop("format_version", None)
            group.pop("optimizer", None)

    with (
        optimizer.register_load_state_dict_pre_hook(check),
        optimizer.register_load_state_dict_post_hook(restore, prepend=True),
    ):
        torch_load(saved)


def copy_state(state: StateDict, param: Tensor) -> StateDict:
    """A copy of one parameter's state, on its device and in the precision that it is updated in."""

    def copy(value: Any) -> Any:
        if isinstance(value, dict):
            return copy_state(value, param)
        if not isinstance(value, Tensor):
            return value
        dtype = working_dtype(param) if value.is_floating_point() else value.dtype
        return value.to(param.device, dtype, copy=True)

    return {key: copy(value) for key, value in state.items()}


def to_bytes(contents: StateDict) -> _Packed:
    """Tensors and primitives as one value, which every checkpoint tool leaves whole."""

    def fresh(tensor: Tensor) -> Tensor | str:
        """Returns a dense copy, so that equal states give equal bytes."""
        if Shards.of(tensor) is not None:
            return SHARDED
        return tensor.to("cpu", memory_format=torch.contiguous_format, copy=True)

    torch.save(tree_map_only(Tensor, fresh, contents), buffer := io.BytesIO())
    return _Packed(buffer.getvalue())


def from_bytes(packed: _Packed | bytes) -> StateDict:
    """What `to_bytes` was given, on the CPU."""
    data = packed.data if isinstance(packed, _Packed) else packed
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def check_version(version: Any) -> None:
    """Refuses a format that this release cannot read."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The checkpoint has format_version {version}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_hjprox."
        )


def upgrade_pickled_state(state: StateDict) -> None:
    """Moves the warm starts of an optimizer that was pickled with format 1 to where they now go."""
    old = [(name, state.pop(name)) for name in list(state) if name.startswith(f"{_WARM}.")]
    state.setdefault(_WARM, {}).update(_from_format_1(old))


def _from_format_1(pairs: Any) -> StateDict:
    return {name.removeprefix(f"{_WARM}."): value for name, value in pairs}


def _pack(stamp: StateDict, entries: StateDict) -> _Packed:
    return to_bytes({**stamp, "entries": dict(sorted(entries.items()))})


def _unpack(optimizer: Optimizer, warm: Any) -> StateDict:
    if not isinstance(warm, _Packed | bytes):
        return _from_format_1(warm)
    contents = from_bytes(warm)
    _check_stamp(optimizer, contents)
    return contents["entries"]


def _kind(optimizer: Optimizer) -> str:
    """The name of the update rule, which a user's subclass shares."""
    ours = (cls for cls in type(optimizer).__mro__ if cls.__module__.startswith(f"{__package__}."))
    name, base = next(ours).__name__, getattr(optimizer, "base", None)
    return f"{name}({type(base).__name__})" if name == "Proximal" else name


def _check_stamp(optimizer: Optimizer, stamp: StateDict) -> None:
    if (kind := stamp.get("optimizer", "another kind of optimizer")) != _kind(optimizer):
        raise ValueError(
            f"The checkpoint was saved by {kind}, so {_kind(optimizer)} cannot resume from it. "
            "To change optimizers, load only the model's weights."
        )
    check_version(stamp.get("format_version"))


def _read(optimizer: Optimizer, state_dict: StateDict) -> dict[Tensor, StateDict]:
    """Checks a state dict, and returns each parameter's state in its live form."""
    groups = state_dict["param_groups"]
    for group in groups:
        was_flattened = "optimizer" not in group and "regularizer" in group
        if not was_flattened:
            _check_stamp(optimizer, group)
    counts = [len(group["params"]) for group in groups]
    if counts != (wanted := [len(group["params"]) for group in optimizer.param_groups]):
        raise ValueError(
            f"The checkpoint's groups hold {counts} parameters, but this optimizer's hold "
            f"{wanted}. Build the optimizer as it was built when it was saved."
        )

    states = {}
    for key, param in keyed_params(optimizer, state_dict):
        # Unflattening gives an empty dict for each entry that the checkpoint lacks.
        saved = state_dict["state"].get(key, {}).items()
        if state := {name: value for name, value in saved if not isinstance(value, dict)}:
            warm = _unpack(optimizer, state.pop(_WARM, ()))
            _check_shape(key, "state", warm.get("shape", param.shape), param)
            fitted = {
                name: None if name.startswith(BASE_PREFIX) else _fit(key, name, value, param)
                for name, value in state.items()
            }
            states[param] = copy_state({**fitted, _WARM: warm}, param)
    return states


def keyed_params(optimizer: Optimizer, state_dict: StateDict) -> Iterator[tuple[Any, Tensor]]:
    """Each parameter, after its key in the state dict."""
    keys = (key for group in state_dict["param_groups"] for key in group["params"])
    params = (param for group in optimizer.param_groups for param in group["params"])
    return zip(keys, params, strict=False)  # loading refuses other counts, in better words


def _check_shape(key: Any, name: str, shape: tuple[int, ...], param: Tensor) -> None:
    if shape != param.shape:
        raise ValueError(
            f"The checkpoint's {name} for parameter {key} has shape {tuple(shape)}, but "
            f"the parameter has shape {tuple(param.shape)}. It is from another model."
        )


def _fit(key: Any, name: str, value: Any, param: Tensor) -> Any:
    """Checks a buffer's shape, and shards it if it is whole and its parameter is not."""
    if not isinstance(value, Tensor):
        return value
    _check_shape(key, name, value.shape, param)
    if (shards := Shards.of(param)) is None or Shards.of(value) is not None:
        return value
    return shards.wrap(shards.share(value.to(param.device)))
