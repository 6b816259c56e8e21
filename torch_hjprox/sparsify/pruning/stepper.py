"""A forward pass that can be left waiting at any call, and taken up again later."""

from __future__ import annotations

import threading
from queue import SimpleQueue
from typing import Any

import torch
from torch import nn

from .batches import Batch, failure
from .calls import Call, Interceptor


class _Closed(BaseException):
    """Unwinds a forward pass whose result is not wanted."""


class Stepper:
    """Gives the calls of a forward pass one at a time, as a generator would.

    The model's Python runs in a thread, only so that it has a stack to wait on. It never runs at
    the same time as its caller, who makes the calls: torch's thread pools, CUDA streams and
    handles stay those of the caller's thread.
    """

    def __init__(self, model: nn.Module, batch: Batch) -> None:
        self._number = batch.number
        self._calls, self._results = SimpleQueue[Any](), SimpleQueue[Any]()
        self._thread = threading.Thread(target=self._run, args=(model, batch), daemon=True)
        self._is_closed = False

    def start(self) -> Call | None:
        """Returns the first call."""
        self._thread.start()
        return self._next()

    def send(self, result: Any) -> Call | None:
        """Gives the last call its result, or its exception. Returns the next, if any."""
        self._results.put(result)
        return self._next()

    def close(self) -> None:
        """Abandons the pass."""
        self._is_closed = True
        self._results.put(_Closed())
        if self._thread.is_alive():
            self._thread.join()

    def _next(self) -> Call | None:
        call = self._calls.get()
        if isinstance(call, Exception):
            raise failure(self._number, call) from call
        if isinstance(call, BaseException):
            raise call
        return call

    def _run(self, model: nn.Module, batch: Batch) -> None:
        try:
            with torch.no_grad():
                Interceptor(model, batch, self._wait_for).run()
            self._calls.put(None)
        except _Closed:
            pass
        except BaseException as error:
            self._calls.put(error)

    def _wait_for(self, call: Call) -> Any:
        if self._is_closed:
            raise _Closed
        self._calls.put(call)
        if isinstance(result := self._results.get(), BaseException):
            raise result
        return result
