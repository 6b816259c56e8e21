"""The penalties on an optimizer's parameters. Nothing here depends on the update rule."""

from __future__ import annotations

import functools
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import (
    Packing,
    as_real,
    check_storage,
    check_tensor,
    full_tensor,
    without_autocast,
    working_dtype,
)
from .._prox import Guard, GuardCache, Prox, members_of, plan
from .._tracing import placeholder
from ..regularizers import (
    LoopVariableCheck,
    ModelPenalty,
    OnPairs,
    Penalty,
    Regularizer,
    Share,
    Sum,
    as_regularizer,
    combined,
)
from ..sampling import check_sampler
from .units import ModelPenalties, Unit

Group = dict[str, Any]
State = dict[str, Any]

_ALONE = Unit(())
_UNPLANNED: Any = None, None
_KIND = operator.attrgetter("shape", "dtype", "device", "requires_grad")


class Slot(NamedTuple):
    """A parameter, and where it stands in an optimizer's groups."""

    param: Tensor
    group: Group
    position: int
    name: str | None

    def add_to_message(self, error: Exception, *, coupled: bool = False) -> None:
        """Makes an error say which parameter it is about."""
        where = f"In parameter {self.name or self.position}, of shape {tuple(self.param.shape)}"
        where += ", and those coupled to it" * coupled
        first, *rest = error.args or (type(error).__name__,)
        if isinstance(first, str):
            error.args = (f"{where}: {first}", *rest)


def slots_of(groups: Sequence[Group]) -> Iterator[Slot]:
    """Every parameter of some groups, in order."""
    position = 0
    for group in groups:
        names = group.get("param_names")
        for i, param in enumerate(group["params"]):
            yield Slot(param, group, position, names[i] if names else None)
            position += 1


class _Answer(NamedTuple):
    """The proxes of one step. They serve again if the key is the same, and the guards hold."""

    key: Any
    guards: list[Guard]
    proxes: list[Prox]


class Penalties:
    """What has been registered on each parameter, and the prox that was last planned for it.

    A parameter's penalty is the sum of its group's ``regularizer`` and of those registered on it,
    and its share of the functions given to `add_function`. Coupled parameters get one prox.

    The methods take the ``param_groups`` of any torch optimizer. They are passed at each call since
    loading a checkpoint replaces them.
    """

    def __init__(
        self,
        registered: dict[Tensor, list[Regularizer]] | None = None,
        on_model: list[ModelPenalty] | None = None,
    ) -> None:
        self._registered, self._on_model = registered or {}, ModelPenalties(on_model or [])
        self._plans: dict[Tensor, tuple[tuple[Any, ...], Prox]] = {}
        self._last: _Answer | None = None
        self._loop_check = LoopVariableCheck()
        self._slots: tuple[list[Any], list[Slot]] = [], []  # after what they were made from

    def __getstate__(self) -> dict[str, Any]:
        return {"_registered": self._registered, "_on_model": self._on_model.handles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Penalties.__init__(self, state["_registered"], state.get("_on_model"))

    def add(
        self, groups: Sequence[Group], params: Tensor | Iterable[Tensor], penalty: Penalty
    ) -> None:
        """Registers a penalty on each of some parameters, or raises and registers it on none."""
        regularizer, chosen = as_regularizer(penalty), _choose(groups, params)
        self._loop_check.add(regularizer._functions())
        cache = GuardCache()
        for slot in chosen:
            if not torch.nn.parameter.is_lazy(slot.param):  # it has no shape until the model runs
                _plan(slot, self._penalty_of(slot, regularizer), cache)
        for slot in chosen:
            self._registered.setdefault(slot.param, []).append(regularizer)
        self._forget_plans()

    def add_function(self, groups: Sequence[Group], fn: Callable[[], Any]) -> ModelPenalty:
        """Adds a function that reads the parameters itself, or raises and adds nothing."""
        handle, slots = ModelPenalty(fn), list(slots_of(groups))
        self._loop_check.add([fn])
        self._on_model.handles.append(handle)
        self._slots = [], []
        try:
            self._on_model.own((slot.param for slot in slots), only=True)
            if not any(torch.nn.parameter.is_lazy(slot.param) for slot in slots):
                self.proxes(slots, {})
                self._forget_plans()  # the first step plans with the state that it finds
                if not handle._function.params:
                    warnings.warn(
                        f"The penalty {handle!r} reads no parameter, so for now it does nothing. "
                        "Unless it is switched on later, check its filter, and that it does not "
                        "loop over a generator that has been used up.",
                        stacklevel=3,
                    )
        except BaseException:
            self._on_model.handles.pop()
            raise
        return handle

    def proxes(self, slots: Iterable[Slot], states: Mapping[Tensor, State]) -> list[Prox]:
        """The prox of each parameter. It is planned again only if something has changed.

        Pass all the parameters that are about to move, since any others are held fixed. The proxes
        of coupled ones write their results only once each has been called: see `members_of`.
        """
        cache, slots = GuardCache(), list(slots)
        keys, has_rate = self._keys(slots), dict[int, bool]()
        if on_model := bool(self._on_model.handles and slots):
            self._on_model.own([slot.param for slot in slots])
            self._on_model.refresh()
            groups = {id(slot.group): slot.group for slot in slots}
            has_rate = {key: bool(group.get("lr") != 0) for key, group in groups.items()}
        last, self._last = self._last, None
        key = keys, has_rate, self._on_model.stamp()
        if last is None or last.key != key or not all(map(cache.holds, last.guards)):
            found = self._proxes_on_model(slots, keys, has_rate, cache, states) if on_model else {}
            proxes = [
                found.get(i) or self._prox_of(slot, keys[i], cache, states)
                for i, slot in enumerate(slots)
            ]
            last = _Answer(key, list({g: None for prox in proxes for g in prox.guards}), proxes)
        self._last = last
        return last.proxes

    def _proxes_on_model(
        self,
        slots: list[Slot],
        keys: list[Any],
        has_rate: dict[int, bool],
        cache: GuardCache,
        states: Mapping[Tensor, State],
    ) -> dict[int, Prox]:
        """The proxes of those parameters that a `ModelPenalty` has a share of, by their places."""
        # At a rate of 0 all round, a step makes the state that later ones will need.
        moving = [i for i, slot in enumerate(slots) if has_rate[id(slot.group)]]
        moving, stamp, found = moving or list(range(len(slots))), None, dict[int, Prox]()
        while stamp != (stamp := self._on_model.stamp()):  # planning may show up a new branch
            found.clear()
            for unit in self._on_model.units([slots[i].param for i in moving]):
                if len(unit.places) == 1:
                    i = moving[unit.places[0]]
                    found[i] = self._prox_of(slots[i], keys[i], cache, states, unit)
                else:
                    members = [moving[place] for place in unit.places]
                    proxes = self._proxes_of_pack([slots[i] for i in members], cache, states, unit)
                    found.update(zip(members, proxes, strict=True))
        return found

    def _forget_plans(self) -> None:
        self._plans, self._last = {}, None

    def penalised(self, slots: Iterable[Slot]) -> set[Tensor]:
        """The parameters that have a penalty of any kind, even if its strength is now 0."""
        own = {
            param
            for param, group, _, _ in slots
            if param in self._registered or group.get("regularizer") is not None
        }
        return own.union(*(handle._function.params for handle in self._on_model.handles))

    def moving(self, groups: Sequence[Group]) -> list[Slot]:
        """The slots that take a step: those with a gradient, or coupled to one."""
        sources = [x for g in groups for x in (g, *g["params"], *(g.get("param_names") or ()))]
        before, slots = self._slots
        if len(sources) != len(before) or not all(map(operator.is_, sources, before)):
            self._check_still_present(slots := list(slots_of(groups)))
            self._slots, self._last = (sources, slots), None
        if self._on_model.handles:
            self._on_model.add_missing_gradients([s.param for s in slots if s.param.requires_grad])
        return [slot for slot in slots if slot.param.grad is not None]

    def has_own(self, slot: Slot, states: Mapping[Tensor, State]) -> bool:
        """Whether a parameter has a penalty, apart from any that reads the parameters itself."""
        return self._prox_of(slot, self._keys([slot])[0], GuardCache(), states).active

    def _check_still_present(self, slots: Sequence[Slot]) -> None:
        """Refuses to go on if a registered parameter is no longer among all these."""
        if self._registered and not self._registered.keys() <= {slot.param for slot in slots}:
            raise RuntimeError(
                "A parameter with a registered penalty has been replaced in this optimizer, as "
                "sharding a model does. Register penalties after that, or use regularizer=."
            )
        if self._on_model.handles:
            self._on_model.own((slot.param for slot in slots), only=True)
        if len(self._plans) > len(slots):  # do not keep removed parameters alive
            self._forget_plans()

    @torch.no_grad()
    def total(self, groups: Sequence[Group]) -> Tensor:
        """The sum of all the penalties, at the parameters' present values."""
        slots = list(slots_of(groups))
        first = slots[0].param if slots else torch.zeros(())
        total = torch.zeros((), dtype=working_dtype(first), device=first.device)
        for slot in slots:
            if (penalty := self._penalty_of(slot)) is not None:
                weights = as_real(full_tensor(slot.param))
                with without_autocast(weights):
                    total = total + penalty(weights.to(working_dtype(weights))).to(total.device)
        for value in self._on_model.values():
            total = total + torch.as_tensor(value).to(total)
        return total

    def includes(self, groups: Sequence[Group], regularizer: Regularizer) -> bool:
        """Whether that very object is part of some parameter's penalty."""

        def holds(penalty: Regularizer | None) -> bool:
            parts = penalty.parts if isinstance(penalty, Sum) else ()
            return penalty is regularizer or any(map(holds, parts))

        return any(holds(self._penalty_of(slot)) for slot in slots_of(groups))

    def describe(self, groups: Sequence[Group]) -> list[str]:
        """A line for each registered penalty."""
        lines = [
            f"Parameter {slot.name or slot.position}: {penalty!r}"
            for slot in slots_of(groups)
            for penalty in self._registered.get(slot.param, ())
        ]
        return lines + [f"Penalty: {handle!r}" for handle in self._on_model.handles]

    def _penalty_of(self, slot: Slot, *more: Regularizer) -> Regularizer | None:
        parts = [*self._registered.get(slot.param, ()), *more]
        if (shared := _group_regularizer(slot.group)) is not None:
            parts.insert(0, shared)
        penalty = Sum(parts) if len(parts) > 1 else parts[0] if parts else None
        return OnPairs(penalty) if penalty is not None and slot.param.is_complex() else penalty

    def _keys(self, slots: Sequence[Slot]) -> list[tuple[Any, ...]]:
        """What each parameter's plan depends on, besides its guards and any `ModelPenalty`."""
        keys, last_group, shared, sampler = [], None, None, None
        for param, group, position, _ in slots:
            if group is not last_group:
                last_group, shared, sampler = group, _group_regularizer(group), group.get("sampler")
            if shared is not None and param not in self._plans:
                self._loop_check.add(shared._functions())
            keys.append(
                (
                    id(param),
                    _KIND(param),
                    getattr(param, "placements", None),
                    position,
                    shared,
                    sampler,
                )
            )
        return keys

    def _prox_of(
        self,
        slot: Slot,
        key: Any,
        cache: GuardCache,
        states: Mapping[Tensor, State],
        unit: Unit = _ALONE,
    ) -> Prox:
        planned_for, prox = self._plans.get(slot.param, _UNPLANNED)
        if (key := (key, unit.key)) != planned_for or not prox.is_current(cache):
            penalty = self._penalty_of(slot)
            if shared := [share.penalty for share in unit.shares]:
                penalty = Sum(shared if penalty is None else [penalty, *shared])
            prox = _plan(slot, penalty, cache, states.get(slot.param))
            self._plans[slot.param] = key, prox
        return prox

    def _proxes_of_pack(
        self, slots: list[Slot], cache: GuardCache, states: Mapping[Tensor, State], unit: Unit
    ) -> list[Prox]:
        """Whatever else is registered on coupled parameters joins their one prox."""
        params, key = [slot.param for slot in slots], (self._keys(slots), unit.key)
        planned_for, prox = self._plans.get(params[0], _UNPLANNED)
        if key != planned_for or not prox.is_current(cache):
            _check_share_a_sampler(slots)
            own = zip(unit.places, map(self._penalty_of, slots), strict=True)
            shares = [Share((place,), penalty) for place, penalty in own if penalty is not None]
            packing = Packing(params)
            penalty = combined(packing, unit.places, [*shares, *unit.shares])
            prox = _plan(slots[0], penalty, cache, states.get(params[0]), _like(packing, params))
            self._plans[params[0]] = key, prox
        return members_of(prox, params)


def _like(packing: Packing, params: list[Tensor]) -> Tensor:
    """Stands for the packed parameters, which are gathered only if a penalty needs their values."""
    like = torch.empty((), dtype=packing.dtype, device=packing.device)
    like = like.to(working_dtype(like))

    def values() -> Tensor:
        for param in params:
            check_storage(param, "A parameter")
        return packing.pack(full_tensor(param.detach()) for param in params).to(like.dtype)

    return placeholder(packing.shape, like, functools.cache(values))


def _check_share_a_sampler(slots: list[Slot]) -> None:
    for slot in slots[1:]:
        if slot.group.get("sampler") != slots[0].group.get("sampler"):
            raise ValueError(
                f"A penalty couples parameters {slots[0].name or slots[0].position} and "
                f"{slot.name or slot.position}, but their groups have different samplers. They "
                "take one prox together, so give them the same."
            )


def _group_regularizer(group: Group) -> Regularizer | None:
    """Wraps a plain function in place, so that its trace lasts from step to step."""
    if (penalty := group.get("regularizer")) is not None and not isinstance(penalty, Regularizer):
        penalty = group["regularizer"] = as_regularizer(penalty)
    return penalty


def check_penalty_settings(group: Group) -> None:
    """Refuses a group whose ``regularizer`` or ``sampler`` is not one."""
    check_sampler(group.get("sampler"))
    _group_regularizer(group)


def _plan(
    slot: Slot,
    penalty: Regularizer | None,
    cache: GuardCache,
    state: State | None = None,
    pack: Tensor | None = None,
) -> Prox:
    param, sampler = slot.param, slot.group.get("sampler")
    try:
        if param.requires_grad or penalty is not None:
            check_tensor(as_real(param), "A parameter")
        with torch.no_grad():
            return plan(
                penalty,
                as_real(param) if pack is None else pack,
                sampler,
                position=slot.position,
                training=True,
                cache=cache,
                state=state,
            )
    except Exception as error:
        slot.add_to_message(error, coupled=pack is not None)
        raise


def _choose(groups: Sequence[Group], params: Tensor | Iterable[Tensor]) -> list[Slot]:
    """The slots of the parameters that a user named, each once."""
    slots, chosen = {id(slot.param): slot for slot in slots_of(groups)}, {}
    for param in [params] if isinstance(params, Tensor | torch.nn.Module) else params:
        if not isinstance(param, Tensor):
            raise TypeError(
                f"params must be a tensor or several, but holds a {type(param).__name__}. "
                "Pass layer.weight or layer.parameters()."
            )
        if id(param) not in slots:
            raise ValueError(
                f"params holds a tensor of shape {tuple(param.shape)} that this optimizer does "
                "not update. Pass the parameter itself, not a slice, a copy or its .data."
            )
        chosen[id(param)] = slots[id(param)]
    if not chosen:
        raise ValueError("params is empty, so nothing would be penalised. Check the selection.")
    return list(chosen.values())
