"""From a dense network to a small one: name a target, train, and cut the dead units out."""

from ._path import Path, regularization_path
from ._report import Report, report
from ._shrink import shrink
from ._sparsifier import Sparsifier

__all__ = ["Path", "Report", "Sparsifier", "regularization_path", "report", "shrink"]
