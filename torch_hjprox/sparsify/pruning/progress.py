"""The progress bar."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

Begin = Callable[[str, int | None], Callable[[], Any]]
"""``begin(stage, steps)`` starts a stage, and returns a function to call after each step."""


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Begin]:
    """Shows a bar if it is wanted. None wants it if tqdm is installed."""
    has_tqdm = importlib.util.find_spec("tqdm") is not None
    if wanted and not has_tqdm:
        raise ImportError("progress=True needs tqdm. Install it with pip install tqdm.")
    if not (has_tqdm if wanted is None else wanted):
        yield lambda stage, steps: lambda: None
        return
    from tqdm.auto import tqdm

    with contextlib.ExitStack() as stack:

        def begin(stage: str, steps: int | None) -> Callable[[], Any]:
            stack.close()
            return stack.enter_context(tqdm(desc=stage, total=steps, leave=False)).update

        yield begin
