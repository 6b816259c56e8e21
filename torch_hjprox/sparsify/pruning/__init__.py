"""Prunes a trained model from a few unlabelled batches, without training it.

`survey` runs a few batches forward and back, to find the layers and how much each matters. A plan,
from `zeros` or `removal`, shares the budget out. `sweep` then takes all the batches through the
dense and the pruned model side by side, and has the plan refit each layer as they reach it.
"""

from .pruner import prune
from .reporting import PruneReport

__all__ = ["PruneReport", "prune"]
