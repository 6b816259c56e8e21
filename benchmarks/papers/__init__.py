"""The experiments of the three papers. Run ``python -m benchmarks.papers``."""
