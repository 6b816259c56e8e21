"""From a dense network to a small one: name a target, train, and cut the dead units out."""

from .loading import load
from .masks import hold_zeros
from .path import Path, regularization_path
from .pruning import PruneReport, prune
from .reporting import Report, report
from .shrinking import shrink
from .sparsifier import Sparsifier

__all__ = [
    "Path",
    "PruneReport",
    "Report",
    "Sparsifier",
    "hold_zeros",
    "load",
    "prune",
    "regularization_path",
    "report",
    "shrink",
]
