"""Keeps the terms of a plain function, for one shape of tensor, up to date and checked."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._core import HOST, trial_input
from .._prox import Guard, Term, always_replan, reads_weights
from .affine import Probes
from .families import find_families
from .following import as_in_loss, run
from .graph import Node, evaluate, walk
from .kinks import Kinks, linearised_term
from .mistakes import Mistakes, differ
from .recording import Recording, record_for
from .replay import Script
from .scalars import has_gaps
from .stand_ins import call_as_in_loss, values_of
from .structure import Family, NoStructure, atoms_of
from .weighting import Weigher, WeightedFamily, slopes_of, weighted_sum


class NoGradient(NoStructure):
    """Part of the function has neither a known structure nor a gradient."""


class Tracer:
    """The terms of one function, on tensors of one shape, dtype and device.

    The function is checked at each use, since what it captures may have changed. If it has, it is
    recorded again, and only as much is redone as needs to be: a new strength changes the weights
    of the terms, but not the families that were found, nor their tables.

    Tracing takes many times the tensor's memory. So it is done on the CPU if it can be, and only
    the terms are kept, unless the function turns out to change.

    Args:
        fn: The function.
        like: Gives the shape, dtype and device.
        mistakes: Checks each new recording.
        joint: Whether to look for functions of sums and of order.
        linearises: Whether to make one more term of whatever has no known structure.

    Attributes:
        reads_weights: Whether the function took constants from the weights when it last ran.
        has_graph: Whether one graph described it then.
        values: The function, with any such constants held fixed.
    """

    def __init__(
        self,
        fn: Callable[[Tensor], Any],
        like: Tensor,
        mistakes: Mistakes,
        *,
        joint: bool = True,
        linearises: bool = False,
    ) -> None:
        self._fn, self._mistakes = fn, mistakes
        self._shape, self._dtype, self._device = like.shape, like.dtype, like.device
        self._joint, self._tracing_device = joint, like.device if linearises else HOST
        self._weigher = Weigher()
        self._kinks = Kinks(like.shape, like.device) if linearises else None
        self._weighted: list[WeightedFamily] = []
        self._rest: Node | None = None  # the part with no known structure
        self._script: Script | None = None
        self._traced_before = self.reads_weights = self.has_graph = False
        self._verified_operations: list[Any] = []
        self.values: Callable[[Tensor], Any] = functools.partial(call_as_in_loss, fn)
        self._drop_graph()

    def terms(self, x: Tensor) -> list[Term]:
        """Returns new terms that add up to the function, up to a constant, or raises `NoStructure`.

        Whatever the function detaches is taken at the values of ``x``.
        """
        with as_in_loss():
            self._update(x)
        terms = [weighted.term() for weighted in self._weighted]
        if (rest := self._rest) is not None and (kinks := self._kinks) is not None:
            terms.append(linearised_term(lambda y, _: kinks.linearise(rest, y), x, kinks))
        return terms

    def guards(self) -> list[Guard]:
        """Returns checks that the function still has the terms that `terms` last returned."""
        if self.reads_weights:
            return [reads_weights]
        return [always_replan if self._script is None else self._script]

    def lines(self) -> list[str]:
        """Returns what was found, a term to a line."""
        lines = [str(weighted) for weighted in self._weighted]
        if self._rest is not None and self._kinks is not None:
            lines.append(self._kinks.describe("the rest" if lines else "a function"))
        return lines

    def _update(self, x: Tensor) -> None:
        if self._script is not None and self._script.is_current():
            return
        first, self._traced_before = not self._traced_before, True
        if self._tracing_device == self._device:
            self._trace(x)
        elif not first or not self._trace_for_any_device(x):
            self._tracing_device = self._device
            self._drop_graph()
            self._trace(x)
        if first and not self.reads_weights:
            self._drop_graph()

    def _trace_for_any_device(self, x: Tensor) -> bool:
        """Traces on the CPU, and returns whether the terms serve on the tensor's device too."""
        try:
            self._trace(x)
        except (RuntimeError, NoStructure):  # the function may hold tensors on the device
            return False
        suits = all(weighted.suits_any_device() for weighted in self._weighted)
        return suits and not self.reads_weights

    def _drop_graph(self) -> None:
        self._root_key, self._atom_keys, self._families = b"", list[bytes](), list[Family]()
        self._unknown: set[bytes] = set()  # the keys of the atoms that are in no family
        vars(self).pop("_probes", None)

    @functools.cached_property
    def _probes(self) -> Probes:
        return Probes(self._shape, self._tracing_device)

    def _trace(self, x: Tensor) -> None:
        self._script = None
        recording = record_for(
            self._fn, x, self._tracing_device, read_weights_before=self.reads_weights
        )
        check_is_number(recording.result)
        self._mistakes.check_recording(recording)
        root, self.reads_weights = recording.root, recording.reads_weights
        self.has_graph = root is not None
        if root is not None and self.reads_weights:
            self.values = functools.partial(evaluate, root)
        else:
            self.values = functools.partial(call_as_in_loss, self._fn)

        if root is None:
            if not self._is_switched_off(recording):
                raise NoStructure("it branches on the weights' values, or leaves torch to compute")
            self._root_key, self._weighted, self._rest = b"", [], None
        elif recording.has_custom_backward and self._kinks is not None:
            raise NoStructure("its graph would leave out the backward of an autograd.Function")
        elif root.key != self._root_key:
            self._find_terms(root, recording, x)
        self._script = None if self.reads_weights else recording.script

    def _is_switched_off(self, recording: Recording) -> bool:
        """Whether the function ignores its argument for now, like ``... if epoch > 5 else 0``."""
        value = recording.result
        # An infinite value comes from a constraint, whose set the input has missed.
        if not recording.is_constant or not math.isfinite(torch.as_tensor(value).detach()):
            return False
        others = (scale * recording.input.abs() for scale in (0, -1e-3, 1e3))
        if not self.reads_weights and any(run(self._fn, y) != value for y in others):
            return False
        self._mistakes.check_constant(value)
        return True

    def _find_terms(self, root: Node, recording: Recording, x: Tensor) -> None:
        atoms = atoms_of(root)
        keys = [atom.key for atom in atoms]
        self._root_key = b""  # so that nothing is trusted if this raises
        if new_atoms := keys != self._atom_keys:
            self._atom_keys = []
            self._families, obstacles = find_families(atoms, self._probes, joint=self._joint)
            if obstacles and self._kinks is None:
                raise NoStructure(next(iter(obstacles.values())))
            self._unknown = set(obstacles)
        slopes = slopes_of(root, atoms, self._probes.zero)
        if self._kinks is not None:
            self._rest = self._set_aside(atoms, slopes, self._kinks)
        self._weighted = self._weigher.weigh(self._families, slopes)
        if new_atoms:
            # Constants that change can make new atoms at every step, out of the same operations.
            operations = [node.op for node in walk(root)]
            if operations != self._verified_operations:
                self._verify(root, recording)
                self._mistakes.check_families(self._families)
                self._check_domain(x)
            self._verified_operations = operations
        self._root_key, self._atom_keys = root.key, keys

    def _set_aside(
        self, atoms: list[Node], slopes: dict[bytes, Tensor], kinks: Kinks
    ) -> Node | None:
        """Returns the weighted sum of the atoms with no structure."""

        def rest_with(belongs: Callable[[Family], bool]) -> Node | None:
            moved = [family for family in self._families if belongs(family)]
            self._families = [family for family in self._families if not belongs(family)]
            self._unknown.update(atom.key for family in moved for atom in family.atoms)
            return weighted_sum([atom for atom in atoms if atom.key in self._unknown], slopes)

        if (rest := rest_with(lambda family: not family.accepts(slopes))) is None:
            return None
        if any(atom.stepwise for atom in atoms if atom.key in self._unknown):
            raise NoGradient(
                "part of it is a count or a constraint, of a kind that has no prox here"
            )
        # As in L1 plus Hoyer's ratio. The weights then add up, where two terms would be coupled.
        bent = {family.function for family in kinks.families(rest) if family.mechanism is None}
        return rest_with(lambda family: family.mechanism is None and family.function in bent)

    def _check_domain(self, x: Tensor) -> None:
        """Where a function is NaN counts as a constraint, but only for weights that meet it."""
        if any(has_gaps(f.graph, f.function, radial=f.radial) for f in self._families):
            weights = values_of(x)
            if math.isnan(run(self._fn, weights.where(weights != 0, 1e-7))):
                raise ValueError(
                    "The penalty is NaN at these weights. Take a root or a logarithm of w.abs(), "
                    "or return inf outside its domain: torch.where(w > 0, -w.log(), torch.inf)."
                )

    def _verify(self, root: Node, recording: Recording) -> None:
        """Compares the terms with the function, or raises `NoStructure`."""
        if self.reads_weights:
            x, graph = recording.input, functools.partial(evaluate, root)
            # A graph leaves out casts, so in 16 bits it cannot repeat the function's value.
            is_graph = x.element_size() < 4 or not differ(graph(x), recording.result, x.dtype)
            agree = is_graph and self._terms_match(graph)
        else:
            function = functools.partial(run, self._fn)
            # In float64 the comparison is sharper, but the function may read its argument's dtype.
            agree = False
            with contextlib.suppress(RuntimeError, NoStructure):  # tensordot mixes no dtypes
                agree = self._terms_match(function)
            agree = agree or self._terms_match(function, self._dtype)
        if not agree:
            raise NoStructure("its values are noisy, or differ from those of the terms found")

    def _terms_match(self, fn: Callable[[Tensor], Any], dtype: torch.dtype | None = None) -> bool:
        """Whether the terms differ from a function by one constant, at several inputs."""
        terms, gaps, sizes = [weighted.term() for weighted in self._weighted], [], []
        for x in self._test_inputs():
            rounded = x.to(dtype)
            theirs = float(fn(rounded))
            ours = [float(term.value(term.apply(rounded.to(x.dtype)))) for term in terms]
            if self._rest is not None:
                ours.append(float(evaluate(self._rest, rounded.to(x.dtype))))
            if rounded.dtype == torch.float16 and math.isinf(theirs):  # its sums overflow
                continue
            if math.isfinite(theirs) or math.isfinite(sum(ours)):
                gaps.append(theirs - sum(ours))
                sizes.append(abs(theirs) + sum(map(abs, ours)))
        tol = max(1e-6, 16 * torch.finfo(rounded.dtype).eps)
        pairs = zip(gaps, sizes, strict=True)
        return all(abs(gap - gaps[0]) <= tol * (size + sizes[0]) < math.inf for gap, size in pairs)

    def _test_inputs(self) -> Iterable[Tensor]:
        """Small weights of which half are zero, ordinary ones, and large ones."""
        yield 1e-3 * trial_input(self._shape, self._tracing_device, 1).relu()
        yield trial_input(self._shape, self._tracing_device, 2)
        yield 30 * trial_input(self._shape, self._tracing_device, 3)


def check_is_number(value: Any) -> None:
    """Refuses a penalty's result unless it is one real number."""
    if not isinstance(value, Tensor):
        got = None if isinstance(value, numbers.Real) else repr(value)
    elif value.numel() != 1:
        got = f"shape {tuple(value.shape)}"
    elif value.is_complex():
        raise ValueError("A penalty must be real, but this one is complex. Take .abs() or .real.")
    else:
        got = None
    if got is not None:
        raise ValueError(
            f"A penalty must return one number, but this one returned {got}. End it with .sum(), "
            "or pass it to Elementwise."
        )
