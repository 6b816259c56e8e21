"""Benchmarks. Run one from the checkout, as ``python -m benchmarks.speed``."""

import sys
from pathlib import Path

# They measure the examples' own code.
sys.path.append(str(Path(__file__).parents[1] / "examples"))
