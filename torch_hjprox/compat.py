"""Lets pickles from earlier releases find the classes that have since moved.

A pickle names each class by its module. For a module that no longer exists, a stand-in that holds
its classes goes into ``sys.modules``, which is where pickle looks. Add a row whenever a class that
can be pickled moves or is renamed, and never remove one.
"""

import importlib
import sys
import types

# Each old dotted name and its new one, both relative to this package.
_MOVED = {
    "_errors.InaccurateProxWarning": "InaccurateProxWarning",
    "integrations._holder.Holder": "integrations.holder.Holder",
    "regularizers._arguments.IndexGroups": "regularizers.arguments.IndexGroups",
    "regularizers._maps.LinearMap": "_tracing.LinearMap",
    "solvers._driver.ConvergenceWarning": "solvers.ConvergenceWarning",
    "solvers._driver.Result": "solvers.Result",
    "sparsify._path.Path": "sparsify.Path",
    "sparsify._report.Layer": "sparsify.reporting.Layer",
    "sparsify._report.Report": "sparsify.Report",
    "sparsify._shrinkage.Shrinkage": "sparsify.shrinkage.Shrinkage",
    "sparsify._sparsifier.Sparsifier": "sparsify.Sparsifier",
    "sparsify._structures.SingleWeights": "sparsify.structures.SingleWeights",
    "sparsify._structures.TwoOfFour": "sparsify.structures.TwoOfFour",
    "sparsify._structures.WholeChannels": "sparsify.whole_units.WholeUnits",
    "sparsify.structures.WholeChannels": "sparsify.whole_units.WholeUnits",
    # Functions are pickled by name too, as when one is sent to a process pool.
    "solvers._gradient.nag_gs": "solvers.nag_gs",
    "solvers._gradient.proximal_gradient": "solvers.proximal_gradient",
    "solvers._gradient.proximal_point": "solvers.proximal_point",
    "solvers._primal_dual.linearized_multipliers": "solvers.linearized_multipliers",
    "solvers._primal_dual.primal_dual": "solvers.primal_dual",
    "solvers._splitting.davis_yin": "solvers.davis_yin",
    "solvers._splitting.douglas_rachford": "solvers.douglas_rachford",
    "sparsify._path.regularization_path": "sparsify.regularization_path",
    "sparsify._report.report": "sparsify.report",
    "sparsify._shrink.shrink": "sparsify.shrink",
}


def register_moved_names() -> None:
    """Makes every old name resolve to what it is called now."""
    for old, new in _MOVED.items():
        old_module, _, old_name = f"{__package__}.{old}".rpartition(".")
        new_module, _, new_name = f"{__package__}.{new}".rpartition(".")
        module = sys.modules.setdefault(old_module, types.ModuleType(old_module))
        setattr(module, old_name, getattr(importlib.import_module(new_module), new_name))
