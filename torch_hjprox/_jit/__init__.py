"""Runs an elementwise PyTorch function as one vectorised, threaded loop.

A kernel is an ordinary function of tensors. On the CPU, `launch` traces it into LLVM vector code,
which llvmlite compiles in a fraction of a second with no compiler on the machine. On any other
device the same function runs eagerly, so each kernel is its own plain twin.
"""

from .lanes import fold, patch
from .launch import Lookup, compiles, launch

__all__ = ["Lookup", "compiles", "fold", "launch", "patch"]
