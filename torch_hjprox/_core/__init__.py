"""What every other folder needs: checks, dtypes, memory, random numbers and shards."""

from .accuracy import InaccurateProxWarning, warn_inaccurate
from .checks import Real, check_finite, check_function, check_tensor, check_values, integer, real
from .dtypes import precise_dtype, to_precise, without_autocast, working_dtype
from .host import HOST, real_tensors, run_on_host
from .memory import address_of, check_storage
from .packing import Packing, Tensors, as_real, from_real, read_tensors
from .random import borrowed_generators, seeded_generator, trial_input
from .reductions import dot, norm
from .shards import Shards, full_tensor, is_flattened_by_fsdp1

__all__ = [
    "HOST",
    "InaccurateProxWarning",
    "Packing",
    "Real",
    "Shards",
    "Tensors",
    "address_of",
    "as_real",
    "borrowed_generators",
    "check_finite",
    "check_function",
    "check_storage",
    "check_tensor",
    "check_values",
    "dot",
    "from_real",
    "full_tensor",
    "integer",
    "is_flattened_by_fsdp1",
    "norm",
    "precise_dtype",
    "read_tensors",
    "real",
    "real_tensors",
    "run_on_host",
    "seeded_generator",
    "to_precise",
    "trial_input",
    "warn_inaccurate",
    "without_autocast",
    "working_dtype",
]
