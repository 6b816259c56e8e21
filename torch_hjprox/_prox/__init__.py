"""From a penalty's terms to its prox.

`plan` turns a penalty into a `Prox`, which is all that callers need. The other names are what
regularizers and the tracer build terms from.
"""

from .coupled.chains import is_fused_lasso
from .coupled.duals import snap
from .coupled.finishing import awaits_finishing, forget_finishing
from .coupled.latent import LatentTerm
from .coupled.linearised import Linearisation, LinearisedTerm
from .guards import Guard, GuardCache, always_replan, reads_weights
from .interface import Prox
from .linear.groupings import (
    Grouping,
    Layout,
    Slices,
    lay_out_indices,
    lay_out_labels,
    lay_out_runs,
)
from .linear.operators import Diagonal, Difference, Gather, LinearFunction, Matrix, Operator
from .packs import members_of
from .planning import plan, scalar_function_of, smoothed_prox
from .request import InnerSolve
from .terms.base import Term
from .terms.blocks import LARGEST_BLOCK, BlockTerm
from .terms.bounds import BoundTerm
from .terms.composition import ScaledTerm, compose
from .terms.counts import CountTerm
from .terms.custom import CustomTerm
from .terms.entries import EntryTerm
from .terms.joint import Rows, ratio_of, trial_numbers
from .terms.largest_sum import LargestSumTerm
from .terms.norms import NormTerm
from .terms.order import OrderTerm
from .terms.scalar import ClosedForm, ScalarTerm
from .terms.side_by_side import Region, SideBySideTerm, side_by_side
from .terms.spectra import EigenvalueTerm, SpectralTerm
from .terms.sums import LinearSumTerm, SumTerm
from .warm_state import WarmState

__all__ = [
    "LARGEST_BLOCK",
    "BlockTerm",
    "BoundTerm",
    "ClosedForm",
    "CountTerm",
    "CustomTerm",
    "Diagonal",
    "Difference",
    "EigenvalueTerm",
    "EntryTerm",
    "Gather",
    "Grouping",
    "Guard",
    "GuardCache",
    "InnerSolve",
    "LargestSumTerm",
    "LatentTerm",
    "Layout",
    "LinearFunction",
    "LinearSumTerm",
    "Linearisation",
    "LinearisedTerm",
    "Matrix",
    "NormTerm",
    "Operator",
    "OrderTerm",
    "Prox",
    "Region",
    "Rows",
    "ScalarTerm",
    "ScaledTerm",
    "SideBySideTerm",
    "Slices",
    "SpectralTerm",
    "SumTerm",
    "Term",
    "WarmState",
    "always_replan",
    "awaits_finishing",
    "compose",
    "forget_finishing",
    "is_fused_lasso",
    "lay_out_indices",
    "lay_out_labels",
    "lay_out_runs",
    "members_of",
    "plan",
    "ratio_of",
    "reads_weights",
    "scalar_function_of",
    "side_by_side",
    "smoothed_prox",
    "snap",
    "trial_numbers",
]
