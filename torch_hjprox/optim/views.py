"""A parameter as an update rule sees it: plain tensors, in this process, in at least float32."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._core import Shards, as_real, working_dtype
from .._kernels import launch
from .._prox import forget_finishing
from .buffers import LAST_WEIGHTS, follow_resizing


class View:
    """The weights and state of one parameter. `commit` writes back whatever is a copy.

    Attributes:
        weights: The parameter itself, its local shard, or for 16 bits a float32 master copy.
            If it is complex, this is a view of it as pairs of real numbers.
        state: Its state, with each tensor seen in the same way.
    """

    def __init__(self, param: Tensor, state: dict[str, Any]) -> None:
        follow_resizing(param, state)
        self._whole, self._stored, self._is_complex = param, state, param.is_complex()
        self._param, self.state = as_real(param) if self._is_complex else param, state
        self._shards = Shards.of(self._param)
        if self._shards is not None or self._is_complex:
            self._param = self._local(param)
            self.state = {name: self._local(value) for name, value in state.items()}
            self._before = dict(self.state)
        self.weights = _working_weights(self._param, self.state)

    @property
    def grad(self) -> Tensor:
        """The gradient, dense and in the dtype of `weights`."""
        grad: Any = self._whole.grad
        if self.state is not self._stored:
            grad = self._local(grad.to_dense() if grad.is_sparse else grad)
        if grad.dtype == self.weights.dtype and grad.layout == torch.strided:
            return grad
        return grad.to_dense().to(self.weights.dtype)

    def anywhere(self, marks: Tensor) -> bool:
        """Whether any entry is marked, in any process's shard."""
        return bool(marks.any() if self._shards is None else self._shards.max(marks.float()))

    def follow_param(self, before: Tensor) -> None:
        """Has a master copy take over what has changed in the parameter since it was ``before``."""
        if self.weights is not self._param:
            unchanged = self._param == before.to(self._param.dtype)
            self.weights.copy_(torch.where(unchanged, self.weights, self._param))

    def commit(self) -> None:
        """Puts the new weights and any new state where the optimizer keeps them."""
        if self.weights is not self._param:
            self._param.copy_(self.weights)
        if self.state is self._stored:
            return
        for name in self._stored.keys() - self.state.keys():
            del self._stored[name]
        for name, value in self.state.items():
            if name not in self._before or value is not self._before[name]:
                self._stored[name] = self.as_stored(value) if isinstance(value, Tensor) else value

    def _local(self, value: Any) -> Any:
        return as_real(value) if self._shards is None else self._shards.local(as_real(value))

    def as_stored(self, value: Tensor) -> Tensor:
        """A buffer with the parameter's shape and sharding, as torch's optimizers keep theirs."""
        value = value if self._shards is None else self._shards.wrap(value)
        return torch.view_as_complex(value) if self._is_complex else value


@contextmanager
def editing(param: Tensor, state: dict[str, Any]) -> Iterator[Tensor]:
    """Yields `View.weights`, to change between steps. The optimizer's own copies follow."""
    if param.is_complex():
        raise TypeError("Zeros cannot be held in a complex parameter. Leave it out.")
    view = View(param, state)
    weights, state = view.weights, view.state
    if "v" in state:
        state["v"].sub_(state.get(LAST_WEIGHTS, weights))
    yield weights
    if "v" in state:
        state["v"].add_(weights).masked_fill_(weights == 0, 0)
    if LAST_WEIGHTS in state:
        state[LAST_WEIGHTS].copy_(weights)
        forget_finishing(state)
    view.commit()


def remember_weights(weights: Tensor, state: dict[str, Any]) -> None:
    """Records the weights as the optimizer leaves them."""
    if LAST_WEIGHTS not in state:
        state[LAST_WEIGHTS] = torch.empty_like(weights)
    launch(_copy, [state[LAST_WEIGHTS]], weights)


def _copy(x: Tensor) -> Tensor:
    return x


def _working_weights(param: Tensor, state: dict[str, Any]) -> Tensor:
    if param.dtype == working_dtype(param):
        return param
    if "master" not in state:  # 16 bits would round small steps away
        state["master"] = param.float()
    launch(_follow, [state["master"]], state["master"], param)
    return state["master"]


def _follow(master: Tensor, param: Tensor) -> Tensor:
    """Takes over any entry that was changed from outside."""
    return torch.where(master.to(param.dtype) == param, master, param)
