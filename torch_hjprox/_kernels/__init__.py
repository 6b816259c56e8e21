"""Runs a PyTorch function of entries, or of groups of entries, as one pass over memory.

A kernel is an ordinary function of tensors. `launch` calls it on symbolic values to write source
code: LLVM IR on a CPU, which llvmlite compiles with no C compiler, and Triton on CUDA. On other
devices, on tensors that are not plain, and when a compiler fails, it calls the same function on the
real tensors. That is the eager fallback.

The modules, in the order of one launch:

- ``launcher``: the entry points, and the choice between compiled code and the eager fallback.
- ``arguments`` and ``frame``: what a kernel can be given, and how compiled code receives it.
- ``programs``: the loop bodies for entries and for groups, for any back end.
- ``lanes``: the symbolic values that a kernel is traced with.
- ``llvm`` and ``triton``: the back ends. ``compilers`` has their switches and handles failures.
- ``batching``: when a launch runs. It merges the GPU ``jobs`` of one optimizer step.
- ``cohorts``: repeats one tensor's launches for many, once ``columns`` has checked them.

A kernel may also use ``elementary`` functions, random ``draws``, and a user's function as one of
the ``formulas``. Work that is sequential, and so fits no kernel, can be one of the ``routines``.
"""

from .arguments import Counts, LazyTensor, Lookup, OwnNumber, PerGroup, value_of
from .batching import LaunchBatch, outside_any_batch, stop_deferring
from .capture import check_not_capturing
from .cohorts import Cohort, cohorts_of, for_each
from .draws import Draws, draw_key
from .elementary import cos, exp, floor, log
from .formulas.formula import NORMAL, Formula
from .formulas.recording import FixedNoise, record_formula
from .frame import memory_order
from .groups import EagerGroups, Geometry
from .lanes import (
    choose,
    end_stage,
    flush_denormals,
    fold,
    full,
    loop_while,
    multiply_add,
    patch,
    read_four,
)
from .launcher import bind, compiles, launch, launch_groups
from .routines import prefetch, run_routine
from .softmax import softmax_sums

__all__ = [
    "NORMAL",
    "Cohort",
    "Counts",
    "Draws",
    "EagerGroups",
    "FixedNoise",
    "Formula",
    "Geometry",
    "LaunchBatch",
    "LazyTensor",
    "Lookup",
    "OwnNumber",
    "PerGroup",
    "bind",
    "check_not_capturing",
    "choose",
    "cohorts_of",
    "compiles",
    "cos",
    "draw_key",
    "end_stage",
    "exp",
    "floor",
    "flush_denormals",
    "fold",
    "for_each",
    "full",
    "launch",
    "launch_groups",
    "log",
    "loop_while",
    "memory_order",
    "multiply_add",
    "outside_any_batch",
    "patch",
    "prefetch",
    "read_four",
    "record_formula",
    "run_routine",
    "softmax_sums",
    "stop_deferring",
    "value_of",
]
