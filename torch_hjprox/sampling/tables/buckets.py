"""Piecewise polynomials of a float32 that are read with no search.

The leading bits of a positive float, its exponent and the top of its mantissa, number its bucket.
So each octave has the same number of buckets. Each bucket holds one line, or one row of numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kernels import Lookup, end_stage, read_four
from .cells import Array

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127


class Buckets(NamedTuple):
    """``2**bits`` buckets per octave, from ``2**lowest`` to ``2**highest``.

    There is one more at each end, for all the smaller numbers and all the larger ones.
    """

    lowest: int
    highest: int
    bits: int

    def grid(self, parts: int) -> Array:
        """Returns the points that cut each of the inner buckets into equal parts, ends included."""
        first = (_EXPONENT_BIAS + self.lowest) << _MANTISSA_BITS
        last = (_EXPONENT_BIAS + self.highest) << _MANTISSA_BITS
        spacing = (1 << (_MANTISSA_BITS - self.bits)) // parts
        patterns = np.arange(first, last + 1, spacing, dtype=np.int32)
        return patterns.view(np.float32).astype(np.float64)

    def line_at(self, lines: Lookup, x: Tensor) -> Tensor:
        """Returns the value at ``x`` of its bucket's line, which `pack_pair` packed."""
        height, slope = unpack_pair(lines[self._index(x)])
        return height + slope * (x - self.start(x))

    def row_at(self, rows: Lookup, x: Tensor) -> list[Tensor]:
        """Returns the four numbers of the bucket of ``x``, from `make_rows`."""
        end_stage(first := self._index(x) << 2)
        return read_four(rows, first)

    def start(self, x: Tensor) -> Tensor:
        """Returns where the bucket of ``x`` starts."""
        return (x.view(torch.int32) & -(1 << (_MANTISSA_BITS - self.bits))).view(torch.float32)

    def _index(self, x: Tensor) -> Tensor:
        leading_bits = x.view(torch.int32) >> (_MANTISSA_BITS - self.bits)
        first = ((_EXPONENT_BIAS + self.lowest) << self.bits) - 1
        return (leading_bits - first).clamp(0, ((self.highest - self.lowest) << self.bits) + 1)


def make_rows(columns: Sequence[Array], valid: np.ndarray) -> Lookup:
    """Packs four numbers for each inner bucket. The outer buckets, and invalid ones, get NaN."""
    rows = np.stack(columns, 1).astype(np.float32)
    rows[~(valid & np.isfinite(rows).all(1))] = np.nan
    return Lookup(np.pad(rows, ((1, 1), (0, 0)), constant_values=np.nan).ravel())


def pack_pair(first: Tensor, second: Tensor) -> Tensor:
    """Packs two float32s into an int64, so that one gather fetches both."""
    low, high = (half.view(torch.int32).to(torch.int64) for half in (first, second))
    return (high << 32) | (low & 0xFFFFFFFF)


def unpack_pair(packed: Tensor) -> tuple[Tensor, Tensor]:
    """Undoes `pack_pair`."""
    first, second = (half.to(torch.int32).view(torch.float32) for half in (packed, packed >> 32))
    return first, second
