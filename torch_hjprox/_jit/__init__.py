"""Runs a PyTorch function of entries, or of groups, as one pass over memory.

A kernel is an ordinary function of tensors, which is traced for the device. On a CPU it becomes
LLVM vector code, which llvmlite compiles in a fraction of a second with no compiler on the machine.
On CUDA it becomes Triton. Anywhere else the same function runs as it is, so each kernel is its own
plain twin.
"""

from .arguments import Counts, Formula, Lookup, PerGroup, value_of
from .lanes import fold, patch
from .launch import Twin, compiles, launch, launch_groups, memory_order
from .shells import Geometry
from .softmax import softmax_sums
from .stepping import Stepping

__all__ = [
    "Counts",
    "Formula",
    "Geometry",
    "Lookup",
    "PerGroup",
    "Stepping",
    "Twin",
    "compiles",
    "fold",
    "launch",
    "launch_groups",
    "memory_order",
    "patch",
    "softmax_sums",
    "value_of",
]
