"""Penalties on the norms of groups of entries."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import HOST, Real, real_tensors, to_precise
from .._prox import ClosedForm, Gather, Grouping, LatentTerm, NormTerm, Operator, Slices, Term
from . import formulas
from .arguments import IndexGroups, read_dims, read_group_weights, resolve_dims
from .base import ScalarForm

Groups = Iterable[Iterable[int]] | Tensor
GroupWeights = Sequence[float] | Tensor


class Groupwise(ScalarForm):
    """A scalar function of each group's norm, ``weight * sum(w_g * fn(‖x_g‖₂))``.

    With neither ``dim`` nor ``groups``, the whole tensor is one group.

    Args:
        fn: As for `Elementwise`. It is only asked about norms, which are not negative.
        weight: The strength.
        dim: Makes a group of each slice: ``x[i]`` for ``dim=0``, ``x[i, j]`` for ``dim=(0, 1)``.
        groups: Lists of indices into the flattened tensor, of any sizes and in any order. They may
            overlap. Entries in no group are not penalised.
        group_weights: The ``w_g``, one per group. They default to 1.

    Example:
        >>> rows = R.Groupwise(lambda norm: norm, dim=0)
        >>> hj.prox(rows, torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 1.0)
        tensor([[2.4000, 3.2000],
                [0.0000, 0.0000]])
    """

    def __init__(
        self,
        fn: Callable[[Tensor], Tensor],
        weight: float = 1.0,
        *,
        dim: int | Sequence[int] | None = None,
        groups: Groups | None = None,
        group_weights: GroupWeights | None = None,
    ) -> None:
        super().__init__(fn, weight, radial=True)
        if dim is not None and groups is not None:
            raise ValueError("dim and groups both say what the groups are. Pass only one.")
        self._dim = None if dim is None else read_dims("dim", dim)
        self._groups = None if groups is None else IndexGroups(groups)
        self._group_weights = None if group_weights is None else read_group_weights(group_weights)
        if self._groups is not None:
            self._check_count(len(self._groups))
        self._layouts: dict[Any, tuple[Operator | None, Grouping, Tensor | None]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_layouts": {}}

    def _unweighted_terms(self, x: Tensor) -> list[Term]:
        if (key := (x.shape, x.device)) not in self._layouts:
            self._layouts[key] = self._lay_out(x)
        operator, grouping, weights = self._layouts[key]
        term = NormTerm(
            weight=1.0,
            operator=operator,
            function=self._function,
            closed_form=self._closed_form(),
            grouping=grouping,
            scales=weights,
        )
        return [term]

    @torch.inference_mode(False)  # the result is cached, and autograd refuses inference tensors
    def _lay_out(self, x: Tensor) -> tuple[Operator | None, Grouping, Tensor | None]:
        """Returns a map, the groups in its output, and their weights.

        The map copies entries so that no groups overlap. It is None if ``x`` serves as it is.
        """
        weights, operator = self._group_weights, None
        grouping: Grouping
        with real_tensors():
            if self._groups is None:
                kept = resolve_dims("dim", self._dim or (), x)
                grouping = Slices(x.shape, tuple(d for d in range(x.ndim) if d not in kept))
                self._check_count(math.prod(grouping.norms_shape))
                weights = None if weights is None else weights.view(grouping.norms_shape)
            else:
                layout = self._groups.lay_out(x)
                operator, grouping = layout.operator, layout.grouping
                ones = torch.ones(len(self._groups), dtype=torch.float64, device=HOST)
                weights = layout.arrange(ones if weights is None else weights)
                weights = None if (weights == 1).all() else weights
        if x.device != HOST:
            operator = operator.to(x.device) if isinstance(operator, Gather) else None
            grouping = grouping if isinstance(grouping, Slices) else grouping.to(x.device)
        return operator, grouping, None if weights is None else to_precise(weights, x.device)

    def _check_count(self, count: int) -> None:
        if self._group_weights is not None and len(self._group_weights) != count:
            raise ValueError(
                f"group_weights has {len(self._group_weights)} entries, but there are {count} "
                "groups. Give one weight per group."
            )


class GroupLasso(Groupwise):
    """The group lasso, ``weight * sum(w_g * ‖x_g‖₂)``.

    With neither ``dim`` nor ``groups``, the whole tensor is one group.

    Args:
        weight: The strength.
        dim: Makes a group of each slice: ``x[i]`` for ``dim=0``, ``x[i, j]`` for ``dim=(0, 1)``.
        groups: Lists of indices into the flattened tensor. They may overlap.
        group_weights: The ``w_g``, one per group. They default to 1.

    Example:
        >>> R.GroupLasso(1.0, groups=[[0, 2], [1]])(torch.tensor([3.0, 10.0, 4.0]))
        tensor(15.)
    """

    def __init__(
        self,
        weight: float,
        *,
        dim: int | Sequence[int] | None = None,
        groups: Groups | None = None,
        group_weights: GroupWeights | None = None,
    ) -> None:
        super().__init__(torch.abs, weight, dim=dim, groups=groups, group_weights=group_weights)

    def _closed_form(self) -> ClosedForm:
        return ClosedForm(formulas.soft_threshold, is_linear=True)


class GroupMCP(Groupwise):
    """`MCP` of each group's norm, times the group's weight.

    With neither ``dim`` nor ``groups``, the whole tensor is one group.

    Args:
        weight: The slope at zero.
        gamma: Groups whose norm is beyond ``gamma * weight`` are not shrunk.
        dim: Makes a group of each slice: ``x[i]`` for ``dim=0``, ``x[i, j]`` for ``dim=(0, 1)``.
        groups: Lists of indices into the flattened tensor. They may overlap.
        group_weights: The ``w_g``, one per group. They default to 1.

    Example:
        >>> R.GroupMCP(1.0, gamma=2.0, dim=0)(torch.tensor([[0.6, 0.8], [30.0, 40.0]]))
        tensor(1.7500)
    """

    gamma = Real(above=0)

    def __init__(
        self,
        weight: float,
        gamma: float = 3.0,
        *,
        dim: int | Sequence[int] | None = None,
        groups: Groups | None = None,
        group_weights: GroupWeights | None = None,
    ) -> None:
        self.gamma = gamma
        super().__init__(self._value, weight, dim=dim, groups=groups, group_weights=group_weights)

    def _value(self, norm: Tensor) -> Tensor:
        return formulas.mcp(norm, self.weight, self.gamma)


class OverlappingGroupLasso(GroupLasso):
    """The sum of the norms of groups that may overlap, ``weight * sum(w_g * ‖x_g‖₂)``.

    An entry is zero as soon as one of its groups is, so the *zeros* are a union of groups. For a
    *support* that is a union of groups, see `LatentGroupLasso`.

    Args:
        weight: The strength.
        groups: Lists of indices into the flattened tensor. They may overlap.
        group_weights: The ``w_g``, one per group. They default to 1.

    Example:
        >>> chain = R.OverlappingGroupLasso(1.0, [[0, 1], [1, 2]])
        >>> hj.prox(chain, torch.tensor([0.0, 5.0, 0.0]), 1.0)
        tensor([0., 3., 0.])
    """

    def __init__(
        self, weight: float, groups: Groups, group_weights: GroupWeights | None = None
    ) -> None:
        super().__init__(weight, groups=groups, group_weights=group_weights)


class LatentGroupLasso(GroupLasso):
    """The least ``weight * sum(w_g * ‖u_g‖₂)`` over pieces ``u_g`` that sum to ``x``.

    This is the overlapping group lasso of Jacob, Obozinski and Vert: the *support* is a union of
    groups, and an entry is zero only when all of its groups are. Entries in no group are not
    penalised. Its value takes an iterative solve.

    Args:
        weight: The strength.
        groups: Lists of indices into the flattened tensor. They may overlap.
        group_weights: The ``w_g``, one per group. They default to 1.

    Example:
        >>> chain = R.LatentGroupLasso(1.0, [[0, 1], [1, 2]])
        >>> hj.prox(chain, torch.tensor([0.0, 5.0, 0.0]), 1.0)
        tensor([0., 4., 0.])
    """

    def __init__(
        self, weight: float, groups: Groups, group_weights: GroupWeights | None = None
    ) -> None:
        super().__init__(weight, groups=groups, group_weights=group_weights)

    def _unweighted_terms(self, x: Tensor) -> list[Term]:
        (norms,) = super()._unweighted_terms(x)
        if not isinstance(norms.operator, Gather):  # disjoint groups split x in only one way
            return [norms]
        assert isinstance(norms, NormTerm)
        return [LatentTerm(weight=1.0, copies=norms.operator, norms=norms)]
