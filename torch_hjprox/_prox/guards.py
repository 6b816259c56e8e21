"""Guards tell whether a planned prox still matches its penalty, as they do in ``torch.compile``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ..sampling import Sampler

Guard = Callable[[], bool]
"""Returns True for as long as one assumption of a plan holds, such as the value of a strength.

It may have a ``shortcut``: a quicker guard, perhaps shared, which holds only if it does.
"""

Result = TypeVar("Result")


def always_replan() -> bool:
    """The guard of a plan whose assumptions cannot be checked."""
    return False


def reads_weights() -> bool:
    """The guard of a plan that holds only at the values that it was made for."""
    return False


class GuardCache:
    """The checks made during one step, so that tensors which share a penalty check it only once."""

    def __init__(self) -> None:
        self._verdicts: dict[Guard, bool] = {}
        self._results: dict[Any, Any] = {}

    def holds(self, guard: Guard) -> bool:
        """The guard's answer."""
        if (verdict := self._verdicts.get(guard)) is None:
            shortcut = getattr(guard, "shortcut", None)
            verdict = (shortcut is not None and self.holds(shortcut)) or guard()
            self._verdicts[guard] = verdict
        return verdict

    def once(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """``function(*arguments)``, for work on a user's function that its tensors share."""
        # A sampler counts by its identity, since it may hold a schedule that has no hash.
        key = function, *(id(a) if isinstance(a, Sampler) else a for a in arguments)
        if key not in self._results:
            self._results[key] = function(*arguments)
        return self._results[key]
