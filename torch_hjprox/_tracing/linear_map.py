"""Reads and checks the linear maps that users pass, as matrices or as functions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._prox import Guard, Matrix, reads_weights
from .affine import Affine, Probes, is_affine, recognise
from .following import as_in_loss
from .graph import evaluate
from .recording import record_for


class _Reading(NamedTuple):
    """What a map is on one kind of tensor, and the checks that it still is."""

    affine: Affine
    guards: list[Guard]


class LinearMap:
    """A user's matrix or function, and the operator that it is on each shape of tensor.

    Args:
        operator: The matrix or the function.
        name: What errors call it.
    """

    def __init__(self, operator: Any, name: str = "operator") -> None:
        self._name = name
        self._function = operator if callable(operator) else None
        self._matrix = None if callable(operator) else _read_matrix(operator, name)
        self._known: dict[Any, _Reading] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_known": {}}

    def __repr__(self) -> str:
        if self._matrix is None:
            return getattr(self._function, "__name__", None) or repr(self._function)
        return "<{} by {} matrix>".format(*self._matrix.shape)

    @property
    def function(self) -> Callable[[Tensor], Tensor] | None:
        """The user's function, or None for a matrix."""
        return self._function

    def for_complex(self) -> Callable[[Tensor], Tensor]:
        """Returns the map as a function that takes complex tensors too."""
        if (matrix := self._matrix) is None:
            assert self._function is not None
            return self._function

        def multiply(z: Tensor) -> Tensor:
            self._check_columns(matrix, z)
            real = Matrix(matrix, z.shape, z.device)
            return torch.complex(real(z.real), real(z.imag))

        return multiply

    def __call__(self, x: Tensor) -> Tensor:
        """Returns the image of ``x``, in its dtype."""
        return self.at(x).affine(x)

    def on(self, x: Tensor) -> Affine:
        """Returns the map on tensors like ``x``, for a solver, which needs it to stay fixed."""
        affine, guards = self.at(x)
        if reads_weights in guards:
            raise ValueError(
                f"{self._name} detaches part of its input, so it would be another map at each "
                "iteration. Remove the detach, or move the map into the penalty with R.Composed."
            )
        return affine

    def at(self, x: Tensor) -> _Reading:
        """Returns the map as it is now, with whatever it detaches taken at the values of ``x``."""
        known = self._known.get(key := (x.shape, x.dtype, x.device))
        if known is None or not all(guard() for guard in known.guards):
            with as_in_loss():
                if self._matrix is None:
                    self._known[key] = self._of_function(x)
                else:
                    self._known[key] = _Reading(self._of_matrix(self._matrix, x), [])
        return self._known[key]

    def last_at(self, x: Tensor) -> _Reading:
        """Returns what `at` last did for tensors like ``x``."""
        return self._known[x.shape, x.dtype, x.device]

    def _of_function(self, x: Tensor) -> _Reading:
        assert self._function is not None
        recording, probes = record_for(self._function, x, x.device), Probes(x.shape, x.device)
        root = recording.root
        if root is not None and root.kind == "complex":
            raise ValueError(
                f"{self._name} must return real numbers, but returned complex ones. End it with "
                ".real, or with torch.view_as_real to keep both parts."
            )
        if (
            root is None
            or root.kind != "real"
            or not is_affine(function := functools.partial(evaluate, root), probes)
        ):
            raise ValueError(
                f"{self._name} must be a linear function of its input, written in torch, but it is "
                "not. Move anything nonlinear into the regularizer."
            )
        guard = reads_weights if recording.reads_weights else recording.script
        return _Reading(recognise(function, probes), [guard])

    def _of_matrix(self, matrix: Tensor, x: Tensor) -> Affine:
        self._check_columns(matrix, x)
        return recognise(Matrix(matrix, x.shape, x.device), Probes(x.shape, x.device))

    def _check_columns(self, matrix: Tensor, x: Tensor) -> None:
        columns = matrix.shape[1]
        if columns != x.numel() and not (x.ndim == 2 and columns == len(x)):
            raise ValueError(
                f"{self._name} has {columns} columns, but the tensor has shape {tuple(x.shape)}. "
                "It needs one for each entry, or for each row of a matrix. For any other product, "
                "pass a function."
            )


@torch.inference_mode(False)  # the copy may meet autograd later
def _read_matrix(matrix: Any, name: str) -> Tensor:
    """Returns a float64 copy on the CPU, dense or in coordinate format."""
    try:
        if hasattr(matrix, "tocoo"):  # SciPy's
            coo = matrix.tocoo()
            where = torch.from_numpy(np.stack([coo.row, coo.col]))
            matrix = torch.sparse_coo_tensor(
                where, coo.data, coo.shape, device="cpu", check_invariants=True
            )
        elif not isinstance(matrix, Tensor):
            matrix = torch.from_numpy(np.array(matrix))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a matrix or a function, but got {matrix!r}.") from None
    if matrix.ndim != 2 or matrix.is_complex():
        raise ValueError(
            f"{name} must be a real matrix or a function, but is {matrix.dtype} of shape "
            f"{tuple(matrix.shape)}."
        )
    matrix = matrix.detach().to("cpu", torch.float64, copy=True)
    if matrix.layout != torch.strided:
        matrix = matrix.to_sparse_coo().coalesce()
    if not (matrix.values() if matrix.is_sparse else matrix).isfinite().all():
        raise ValueError(f"{name} holds NaN or inf. Its entries must be finite.")
    return matrix
