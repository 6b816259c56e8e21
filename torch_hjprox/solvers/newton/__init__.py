"""Proximal Newton steps on a working set, which take a method to near a sparse problem's answer.

``handover.py`` decides when a method gives way to them, and ``steps.py`` takes them.
``working_set.py`` picks the unknowns, whose Hessian comes from ``hessian.py``. ``recognition.py``
finds the penalties that they suit, ``penalty.py`` holds one, and ``routines.py`` minimises a
quadratic model plus that.

They run only on a CPU. Their vectors are flat NumPy arrays in float64, since a step is hundreds of
small operations, and each would take several times as long in torch.
"""

from .handover import with_newton_steps

__all__ = ["with_newton_steps"]
