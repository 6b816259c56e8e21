"""Penalties: forms to fill in with a function, and built-ins that are a few lines on them."""

from .base import Regularizer
from .elementwise import (
    L0,
    L1,
    MCP,
    SCAD,
    Box,
    ElasticNet,
    Elementwise,
    Huber,
    LogSum,
    Lq,
    NonNegative,
)
from .groupwise import GroupLasso, GroupMCP, Groupwise, OverlappingGroupLasso

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Box",
    "ElasticNet",
    "Elementwise",
    "GroupLasso",
    "GroupMCP",
    "Groupwise",
    "Huber",
    "LogSum",
    "Lq",
    "NonNegative",
    "OverlappingGroupLasso",
    "Regularizer",
]
