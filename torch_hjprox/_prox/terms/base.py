"""Terms: the pieces, ``weight · φ(K x)``, that every regularizer is a sum of.

``K`` is a linear operator, often the identity. Each φ is a sum of small functions, so its prox is
one batch of small problems.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._kernels import LazyTensor, launch
from ...sampling import Step
from ..guards import Guard
from ..linear.operators import Operator
from ..request import Request
from ..warm_state import WarmState

PROJECTION_STEP = 1e-20
"""A step so short that a prox only projects onto the set where the penalty is finite."""


class ProxKernel(NamedTuple):
    """An elementwise prox, as a kernel that another kernel can call."""

    kernel: Callable[..., Tensor]
    weight: float
    arguments: tuple[Any, ...]

    def __call__(self, x: Tensor, step: Any) -> Tensor:
        """The prox of ``x``."""
        return self.kernel(x, step * self.weight, *self.arguments)


def weighted_prox(x: Tensor, step: Any, prox: ProxKernel, scales: Tensor) -> Tensor:
    """The kernel for numbers that each have a weight, which may be 0."""
    penalised = scales > 0
    return torch.where(penalised, prox(x, step * torch.where(penalised, scales, 1.0)), x)


def within_reach(y: Tensor, start: Tensor, reach: Any) -> Tensor:
    """The kernel that brings each entry of ``y`` to within ``reach`` of ``start``."""
    return y.clamp(start - reach, start + reach)


@dataclass(kw_only=True, eq=False)
class Term:
    """One term. `value` and `prox_` take ``v = K x``, and include the weight.

    A new kind of term defines those two, and overrides whichever traits below differ. Traits that
    depend on the user's function are set by `prepare`.

    Attributes:
        weight: The strength.
        operator: ``K``, or None for the identity.
        warm: Where it may keep warm starts. It is set before each call of `prox_`, and for reading
            before `prepare`.
        to_keep: What to write to the top of the warm state, when a step is taken with it.
        uses_warm_state: Whether its kernels need ``warm`` to be set too.
        convex: Whether φ is convex.
        constrained: Whether φ is known to be infinite somewhere.
        may_fail: Whether `prox_` can raise, as it can if it calls the user's function.
        exact: Whether `value` and `prox_` are accurate enough to compute a duality gap from.
        accuracy: The least error that a sum with this term in it can be solved to.
        takes_entry_steps: Whether `prox_` accepts a step for each entry.
        order: Its place in a sum. The first term's prox is taken last, and so holds exactly.
    """

    weight: float
    operator: Operator | None = None
    warm: WarmState = field(init=False, repr=False)
    to_keep: dict[str, Any] = field(init=False, repr=False, default_factory=dict)

    convex = True
    constrained = False
    may_fail = False
    uses_warm_state = False
    exact = True
    accuracy = 0.0
    takes_entry_steps = False
    order = 9

    def prepare(self, request: Request) -> None:
        """Checks the user's function, and does whatever can be done before an input is known."""

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        raise NotImplementedError

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces ``v`` by its prox."""
        raise NotImplementedError

    def apply(self, x: Tensor) -> Tensor:
        """``K x``. It may be ``x`` itself."""
        return x if self.operator is None else self.operator(x)

    def adjoint(self, u: Tensor) -> Tensor:
        """``Kᵀ u``. It may be ``u`` itself."""
        return u if self.operator is None else self.operator.adjoint(u)

    @property
    def operator_bound(self) -> float:
        """``‖K‖²``, or a little more."""
        return 1.0 if self.operator is None else self.operator.bound

    @property
    def guards(self) -> list[Guard]:
        """Checks that the user's function is still the one that `prepare` saw."""
        return []

    def merge(self, other: Term) -> Term | None:
        """The sum of the two terms, if that is one term."""
        return None

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether it is the same term on each piece of ``v``, cut along some dimensions."""
        return False

    def idle_metric(self, lr: float) -> float:
        """The least metric for an entry with no gradient, whose step would be ``lr / eps``.

        At such a step a nonconvex prox heads for its global minimum from anywhere, even where the
        penalty is flat. A convex one only goes downhill, and needs no limit.
        """
        return 0.0

    def limit_move_(self, y: Tensor, start: Tensor, reach: Step) -> None:
        """Brings ``y``, the prox of ``start``, back to within ``reach`` of it."""
        launch(within_reach, [y], y, start, reach)

    @property
    def is_costly(self) -> bool:
        """Whether `prox_` is itself a long iteration, so that a solver should call it sparingly."""
        return not self.exact

    # The rest is optional, and makes a training step faster.

    @property
    def only_launches(self) -> bool:
        """Whether `prox_` only launches kernels. If so, one of the next two methods works."""
        return False

    @property
    def likeness(self) -> tuple[Any, ...] | None:
        """Equal for terms whose launches differ only in their tensors and their ``grouping``.

        One term then launches for all. None if the launches depend on anything else of its own.
        """
        return None

    def elementwise_kernel(self, v: Tensor, step: float | None) -> ProxKernel | None:
        """The prox as a kernel to fuse into an update. ``step=None`` means a step per entry."""
        return None

    def update_in_metric_(
        self, outputs: Sequence[Tensor], update: LazyTensor, steps: LazyTensor, reach: LazyTensor
    ) -> None:
        """Writes an update, and then does what `prox_` and `limit_move_` do, with no temporaries.

        Args:
            outputs: The weights, and then the buffers that the update changes.
            update: Gives the new outputs, and then each entry's step and its reach.
            steps: Gives the steps again, from the new buffers.
            reach: Likewise gives the reach: how far the prox may move each entry.
        """
        raise NotImplementedError
