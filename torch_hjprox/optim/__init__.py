"""Optimizers that minimise a loss plus the penalties registered on their parameters."""

from .adam import HJProxAdam
from .dys import HJDYS
from .naggs import ProxNAGGS
from .sgd import HJProxSGD

__all__ = ["HJDYS", "HJProxAdam", "HJProxSGD", "ProxNAGGS"]
