"""What all regularizers share: a value, a strength, and sums."""

from __future__ import annotations

import functools
import inspect
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Real, check_function, check_tensor
from .._prox import ClosedForm, Guard, Term
from .._tracing import TracedFunction, call_as_in_loss, check_form_function, guarantees_of
from ..sampling import Sampler, ScalarFunction


class Summand(NamedTuple):
    """A part of a penalty, as a function of the whole tensor. `MonteCarloSampler` samples it.

    Attributes:
        fn: The function.
        weight: What it is multiplied by.
        reads_weights: Whether the function detaches some of the weights, as ``w.detach()`` does.
            It is then right only for the weights that it was made for.
    """

    fn: Callable[[Tensor], Tensor]
    weight: float = 1.0
    reads_weights: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        """Returns the value at ``x``."""
        return self.weight * self.fn(x)


class Regularizer:
    """The base of every penalty. Calling one gives its value, as a scalar tensor.

    ``a + b`` and ``2.0 * a`` are regularizers too, and follow later changes to ``a`` and ``b``. To
    write a penalty of your own, fill in a form such as `Elementwise`; do not subclass this.

    Attributes:
        weight: The strength. It may be set between steps, and counts from the next one.

    Example:
        >>> (2.0 * R.L1(1.0) + R.L0(0.5))(torch.tensor([0.0, -3.0]))
        tensor(6.5000)
    """

    weight = Real(at_least=0)

    def __call__(self, x: Tensor) -> Tensor:
        """Returns the penalty's value, as a scalar tensor with the dtype and device of ``x``.

        Args:
            x: A dense tensor of real floating-point numbers.
        """
        check_tensor(x)
        values = (term.value(term.apply(x)) for term in self._terms(x))
        return sum(values, x.new_zeros(()))

    def __add__(self, other: Regularizer | Callable[[Tensor], Tensor]) -> Regularizer:
        return Sum([self, other]) if callable(other) else NotImplemented

    def __radd__(self, other: Any) -> Regularizer:
        if isinstance(other, int) and other == 0:  # where sum() starts
            return self
        return Sum([other, self]) if callable(other) else NotImplemented

    def __mul__(self, factor: float | Tensor) -> Regularizer:
        return Sum([self], factor) if isinstance(factor, numbers.Real | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __repr__(self) -> str:
        shown = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = getattr(self, name, getattr(self, f"_{name}", None))
            is_default_flag = isinstance(value, int) and value is parameter.default
            if value is not None and not is_default_flag:
                shown.append(f"{name}={_abridge(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

    # What `plan` calls. A new form in this package defines `_unweighted_terms`. Read only the
    # shape, dtype and device of x: it may be sharded, or hold no data. values_of(x) has its values.

    def _terms(self, x: Tensor, sampler: Sampler | None = None) -> list[Term]:
        """Returns the terms whose weight is above 0, for tensors like ``x`` and for a sampler."""
        return self._weighted(self._unweighted_terms(x))

    def _weighted(self, terms: list[Term]) -> list[Term]:
        weight = self.weight
        for term in terms:
            term.weight *= weight
        return [term for term in terms if term.weight > 0]

    def _guards(self, x: Tensor) -> list[Guard]:
        """Returns checks that fail once the last `_terms` is stale, as after a new weight."""
        read = operator.attrgetter(*Real.names_in(type(self)))  # type: ignore[arg-type]
        settings = read(self)
        return [lambda: read(self) == settings]

    def _summands(self, x: Tensor) -> list[Summand]:
        """Returns functions that add up to the penalty, for a sampler that needs no terms."""
        return [Summand(self)] if self._terms(x) else []

    def _unweighted_terms(self, x: Tensor) -> list[Term]:
        """Returns new terms, which the caller may change. Raises if the penalty does not fit."""
        raise NotImplementedError(
            f"{type(self).__name__} has no structure to take a prox from. Subclass a form such as "
            "Elementwise or Groupwise, not Regularizer."
        )

    def _functions(self) -> list[Any]:
        """Returns the user's functions in it, to be checked for a shared loop variable."""
        return []


class ScalarForm(Regularizer):
    """A form that sums one scalar function over entries, norms or singular values.

    Args:
        fn: The scalar function.
        weight: The strength.
        radial: Whether ``fn`` is only asked about numbers that are not negative.
    """

    _fn_checked = False

    def __init__(self, fn: Callable[[Tensor], Tensor], weight: float, *, radial: bool) -> None:
        self._function = ScalarFunction(check_function(fn), radial=radial)
        self.weight = weight

    @property
    def fn(self) -> Callable[[Tensor], Tensor]:
        """The scalar function."""
        return self._function.fn

    def _terms(self, x: Tensor, sampler: Sampler | None = None) -> list[Term]:
        if not self._fn_checked:
            is_own_formula = self.fn is torch.abs or getattr(self.fn, "__self__", None) is self
            if not is_own_formula:
                check_form_function(self.fn, (8,), type(self).__name__)
            self._fn_checked = True
        return super()._terms(x)

    def _functions(self) -> list[Any]:
        return [self.fn]

    def _closed_form(self) -> ClosedForm | None:
        """Returns the scalar function's prox, where a built-in knows it."""
        return None


class Sum(Regularizer):
    """A weighted sum of penalties, which is what ``a + b`` and ``2.0 * a`` return.

    Args:
        parts: Regularizers or plain functions.
        weight: What their sum is multiplied by.
    """

    def __init__(self, parts: Iterable[Any], weight: float | Tensor = 1.0) -> None:
        self.parts = [as_regularizer(part) for part in parts]
        self.weight = weight

    def __call__(self, x: Tensor) -> Tensor:
        """Returns the penalty's value, as a scalar tensor with the dtype and device of ``x``.

        Args:
            x: A dense tensor of real floating-point numbers.
        """
        check_tensor(x)
        values = (factor * part(x) for factor, part in self._leaves() if factor > 0)
        return sum(values, x.new_zeros(()))

    def __repr__(self) -> str:
        shown, stack = [], self.parts[::-1]
        while stack:
            if isinstance(part := stack.pop(), Sum) and part.weight == 1:
                stack += part.parts[::-1]
            else:
                shown.append(repr(part))
        total = " + ".join(shown)
        return total if self.weight == 1 else f"{self.weight:g} * ({total})"

    def _walk(self) -> Iterator[tuple[float, Regularizer]]:
        """Yields this sum and all within it, each with the product of the weights around it.

        It does not recurse, since ``sum(penalties)`` nests as deep as the list is long.
        """
        stack: list[tuple[float, Regularizer]] = [(1.0, self)]
        while stack:
            factor, part = stack.pop()
            yield factor, part
            if isinstance(part, Sum):
                stack += [(factor * part.weight, inner) for inner in reversed(part.parts)]

    def _leaves(self) -> list[tuple[float, Regularizer]]:
        return [(factor, part) for factor, part in self._walk() if not isinstance(part, Sum)]

    def _terms(self, x: Tensor, sampler: Sampler | None = None) -> list[Term]:
        terms = []
        for factor, part in self._leaves():
            for term in part._terms(x, sampler):
                term.weight *= factor
                terms.append(term)
        return [term for term in terms if term.weight > 0]

    def _guards(self, x: Tensor) -> list[Guard]:
        guards: list[Guard] = []
        for _, part in self._walk():
            guards += [part._unchanged()] if isinstance(part, Sum) else part._guards(x)
        return guards

    def _unchanged(self) -> Guard:
        weight, parts = self.weight, list(self.parts)
        return lambda: self.weight == weight and self.parts == parts

    def _summands(self, x: Tensor) -> list[Summand]:
        return [
            summand._replace(weight=factor * summand.weight)
            for factor, part in self._leaves()
            for summand in part._summands(x)
            if factor > 0
        ]

    def _functions(self) -> list[Any]:
        return [fn for _, part in self._leaves() for fn in part._functions()]


class PlainFunction(Regularizer):
    """A function from a tensor to its penalty, whose terms are found by tracing it.

    Args:
        fn: The function.
    """

    _description = ""  # of what `trace` found, if it was given several tensors

    def __init__(self, fn: Callable[[Tensor], Tensor]) -> None:
        self._fn, self.weight = fn, 1.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traced"}

    @functools.cached_property
    def _traced(self) -> TracedFunction:
        return TracedFunction(self._fn)

    def __call__(self, x: Tensor) -> Tensor:
        """Returns the penalty's value, as a scalar tensor with the dtype and device of ``x``.

        Args:
            x: A dense tensor of real floating-point numbers.
        """
        check_tensor(x)
        if not self.weight:
            return x.new_zeros(())
        return self.weight * _as_scalar(functools.partial(call_as_in_loss, self._fn), x)

    def __str__(self) -> str:
        lines = self._lines()
        return "\n".join([*lines, *guarantees_of(lines)]) or self._description or repr(self)

    def _lines(self) -> list[str]:
        lines = []
        for shape, terms in self._traced.describe():
            lines += [f"{self!r} on w of shape {shape}:", *(f"  {term}" for term in terms)]
        return lines

    def __repr__(self) -> str:
        return _abridge(self._fn) if self.weight == 1 else f"{self.weight:g} * {_abridge(self._fn)}"

    def _terms(self, x: Tensor, sampler: Sampler | None = None) -> list[Term]:
        return self._weighted(self._traced.terms(x, sampler))

    def _guards(self, x: Tensor) -> list[Guard]:
        return [*super()._guards(x), *self._traced.guards(x)]

    def _summands(self, x: Tensor) -> list[Summand]:
        if not self.weight:
            return []
        fn, reads_weights = self._traced.values(x)
        return [Summand(functools.partial(_as_scalar, fn), self.weight, reads_weights)]

    def _functions(self) -> list[Any]:
        return [self._fn]


def _as_scalar(fn: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    return torch.as_tensor(fn(x), dtype=x.dtype, device=x.device).reshape(())


def _abridge(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, tuple) and len(value) == 1:
        return repr(value[0])
    if isinstance(value, Tensor):
        return f"<tensor of shape {tuple(value.shape)}>"
    if callable(value) and not isinstance(value, Regularizer):
        return getattr(getattr(value, "func", value), "__name__", None) or repr(value)
    return repr(value)


Penalty = Regularizer | Callable[[Tensor], Tensor]


def as_regularizer(penalty: Any) -> Regularizer:
    """Returns a regularizer as it is, and makes one of a plain function."""
    if isinstance(penalty, Regularizer):
        return penalty
    if callable(penalty) and not isinstance(penalty, type):
        return PlainFunction(penalty)
    raise TypeError(
        "regularizer must be a penalty such as L1(1e-3), or a function from a tensor to its "
        f"penalty, but got {penalty!r}."
    )
