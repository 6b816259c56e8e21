"""What a prox remembers from one call to the next."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


class WarmState:
    """A namespace within ``state["warm"]``, where ``state`` is one parameter's optimizer state.

    Its tensors may have any shape, and only a `Sparsifier`'s are sharded. A prox keeps only warm
    starts there, so it simply drops an entry that no longer fits.
    """

    KEY = "warm"

    def __init__(self, state: dict[str, Any], prefix: str = "") -> None:
        self._state, self._prefix = state, prefix

    @property
    def step_number(self) -> int:
        """The caller's step or iteration, counted from 1."""
        return self._state.get("step", 1)

    @property
    def steps_taken(self) -> int:
        """How many steps the caller has counted, which is 0 before the first."""
        return self._state.get("step", 0)

    def within(self, name: object) -> WarmState:
        """A namespace inside this one."""
        return WarmState(self._state, f"{self._prefix}{name}.")

    def has(self, name: str) -> bool:
        """Whether anything is kept under that name."""
        return self.get(name) is not None

    def get(self, name: str) -> Any:
        """What is kept under a name, or None."""
        return self._state.get(self.KEY, {}).get(self._prefix + name)

    def keep(self, **values: Any) -> None:
        """Remembers some values."""
        kept = self._state.setdefault(self.KEY, {})
        for name, value in values.items():
            kept[self._prefix + name] = value

    def entries(self) -> dict[str, Any]:
        """All that is kept in this namespace."""
        kept, prefix = self._state.get(self.KEY, {}), self._prefix
        return {key.removeprefix(prefix): v for key, v in kept.items() if key.startswith(prefix)}

    def forget(self) -> None:
        """Drops all that is kept in this namespace."""
        for name in self.entries():
            del self._state[self.KEY][self._prefix + name]

    def recall(self, name: str, like: Tensor) -> Tensor | None:
        """A kept tensor, in the dtype and on the device of ``like``, if it has the same shape."""
        kept = self.get(name)
        return kept.to(like) if kept is not None and kept.shape == like.shape else None

    def tensor(self, name: str, like: Tensor) -> Tensor:
        """A kept tensor to update in place, which starts at zero."""
        if (kept := self.recall(name, like)) is None:
            kept = torch.zeros_like(like)
        self.keep(**{name: kept})
        return kept
