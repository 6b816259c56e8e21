"""The channels and attention heads of any model: finding them, sharing a target out, and cutting.

One forward pass is recorded (`tape`). Each slice of each parameter gets a label (`labels`), which
is followed through the steps (`tracing`, by the rules in `moves` and `products`) and tied to those
that it meets (`flow`). What is tied is a unit, and units that are alike are a set (`sets`).
"""

from .budget import Aim, Budget
from .choosing import EXCLUDED, KINDS, Choice
from .cutting import cut, resize
from .finding import UnitGraph, find_units
from .sets import Cost, Place, UnitSet

__all__ = [
    "EXCLUDED",
    "KINDS",
    "Aim",
    "Budget",
    "Choice",
    "Cost",
    "Place",
    "UnitGraph",
    "UnitSet",
    "cut",
    "find_units",
    "resize",
]
