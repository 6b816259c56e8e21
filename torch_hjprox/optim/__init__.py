"""Optimizers that minimise a loss plus the penalties registered on their parameters."""

from .adam import HJProxAdam
from .base import ProxOptimizer as ProxOptimizer
from .base import check_optimizer as check_optimizer
from .base import unwrap as unwrap
from .checkpoint import FORMAT_VERSION as FORMAT_VERSION
from .checkpoint import SHARDED as SHARDED
from .checkpoint import check_version as check_version
from .checkpoint import copy_state as copy_state
from .checkpoint import from_bytes as from_bytes
from .checkpoint import keyed_params as keyed_params
from .checkpoint import to_bytes as to_bytes
from .dys import HJDYS
from .hooks import SPARSIFIER_STATE as SPARSIFIER_STATE
from .hooks import hook_owners as hook_owners
from .hooks import hookable_optimizers as hookable_optimizers
from .naggs import ProxNAGGS
from .proximal import Proximal
from .rules import ProxFunction as ProxFunction
from .rules import davis_yin_backward as davis_yin_backward
from .rules import davis_yin_forward as davis_yin_forward
from .rules import gradient_step as gradient_step
from .rules import nag_gs_step as nag_gs_step
from .sgd import HJProxSGD
from .views import editing as editing

__all__ = ["HJDYS", "HJProxAdam", "HJProxSGD", "ProxNAGGS", "Proximal"]
