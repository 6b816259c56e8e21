"""Finds the terms of a plain function by watching the torch operations that it runs.

`TracedFunction` is the way in. The function is called with a stand-in for its parameter
(``stand_ins``), under a dispatch mode (``following``) that records a graph (``recording``,
``spellings``, ``graph``). The graph is read as a sum of scalar functions (``structure``,
``affine``), or of functions of ``sums`` or ``order``, which become terms (``weighting``). Whatever
is left is cut at its ``kinks``. At later steps, ``replay`` checks that the function has not
changed, and ``tracer`` redoes what it must. ``readers`` chooses between that and the ways for a
function with no fixed graph. ``mistakes`` and ``closures`` warn the user.

`ModelFunction` is for a function that reads several parameters by itself. It is recorded with
stand-ins swapped in (``swapping``, ``model_recording``), split into functions of one tensor each
(``separation``), and checked at later steps by ``call_replay``.
"""

from .affine import Affine
from .closures import LoopVariableCheck
from .function import TracedFunction
from .linear_map import LinearMap
from .mechanisms import guarantees_of
from .mistakes import check_form_function
from .model_function import ModelFunction, Part
from .replay import is_replay
from .stand_ins import call_as_in_loss, placeholder, values_of
from .tracer import check_is_number

__all__ = [
    "Affine",
    "LinearMap",
    "LoopVariableCheck",
    "ModelFunction",
    "Part",
    "TracedFunction",
    "call_as_in_loss",
    "check_form_function",
    "check_is_number",
    "guarantees_of",
    "is_replay",
    "placeholder",
    "values_of",
]
