"""Changes a model's tensors with a way back."""

from __future__ import annotations

import tempfile
from typing import Any

import torch
from torch import Tensor


class Backup:
    """A context that undoes each `write` if it ends in an error or an interrupt.

    The old values wait in a temporary file, since memory may not hold the model twice.
    """

    def __enter__(self) -> Backup:
        self._file = tempfile.TemporaryFile()
        self._written: list[tuple[Tensor, int]] = []
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        with self._file:
            while kind is not None and self._written:
                try:
                    self._undo(*self._written[-1])
                    self._written.pop()
                except KeyboardInterrupt:  # an impatient second one must not leave a mixture
                    continue

    def write(self, tensor: Tensor, values: Tensor) -> None:
        """Copies values into a tensor."""
        start = self._file.tell()
        self._file.write(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        self._file.flush()
        self._written.append((tensor, start))
        tensor.detach().copy_(values)

    def _undo(self, tensor: Tensor, start: int) -> None:
        self._file.seek(start)
        old = torch.frombuffer(bytearray(self._file.read(tensor.nbytes)), dtype=tensor.dtype)
        tensor.detach().copy_(old.view(tensor.shape))
