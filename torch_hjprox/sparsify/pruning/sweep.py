"""Takes all the batches through a model together, a layer at a time.

Each batch has a forward pass of its own, which waits at a layer until the others are there too. So
each layer runs once on each batch, whatever the model's code is like, and only one layer's
statistics exist at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from contextlib import ExitStack, closing
from typing import Any

import torch
from torch import Tensor, nn

from .backup import Backup
from .batch_norm import refreshed
from .batches import Batch, failure
from .calls import Call, Interceptor
from .fitting import LeastSquares
from .moments import Moments, choose_samples
from .products import key_of
from .progress import Begin
from .runs import Stop, stops
from .stepper import Stepper
from .survey import Site

Fit = Callable[[Site, LeastSquares], Tensor]
"""Returns a site's new weight, as matrices."""

Results = dict[Site, tuple[float, int]]
"""For each site, its relative error and the number of samples that it was fitted to."""

Stops = dict[int, Stop]
"""The runs that wait at one layer, by the numbers of their batches."""


class Sweep:
    """Passes over a model's sites.

    Args:
        model: The model.
        batches: The batches.
        sites: The sites to stop at.
        order: As in `Survey`.
        ridge: As in `LeastSquares`.
        begin: Shows the progress.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: list[Batch],
        sites: Iterable[Site],
        order: list[Hashable],
        ridge: float,
        begin: Begin,
    ) -> None:
        self._model, self._batches, self._order, self._begin = model, batches, order, begin
        self._sites = {key_of(site.weight): site for site in sites}
        self._ridge = ridge
        self._of_reused = self._moments_of_reused_sites()

    def look(self, visit: Callable[[Site, LeastSquares], Any]) -> None:
        """Shows each site's problem in the dense model, and changes nothing."""
        tick = self._begin("ranking", len(self._sites))
        with closing(
            self._meetings([k for k in self._order if k in self._sites], [{}])
        ) as meetings:
            for key, (dense,) in meetings:
                site = self._sites[key]
                visit(site, LeastSquares(site, self._moments(site, dense, None), self._ridge))
                _make_calls(dense)
                tick()

    def refit(self, fit: Fit, backup: Backup) -> Results:
        """Replaces each site's weight, from the pruned model's inputs and the dense one's outputs.

        Args:
            fit: Gives the new weights.
            backup: Makes the changes.
        """
        results: Results = {}
        originals: dict[Hashable, tuple[Tensor, Tensor | None]] = {}
        tick, norms = (
            self._begin("pruning", len(self._sites)),
            set(map(key_of, self._model.buffers())),
        )
        keys = [key for key in self._order if key in self._sites or key in norms]
        with closing(self._meetings(keys, [originals, {}])) as meetings:
            for key, (dense, pruned) in meetings:
                _make_calls(dense)
                if (site := self._sites.get(key)) is None:
                    if results and dense and pruned:
                        calls = ([stop.call for stop in side.values()] for side in (dense, pruned))
                        statistics = next(iter(dense.values())).call.args[1:3]
                        for tensor, values in zip(statistics, refreshed(*calls), strict=True):
                            backup.write(tensor, values)
                    _make_calls(pruned)
                    continue
                if site.is_reused:
                    bias = next(iter((dense or pruned).values())).call.product.bias  # type: ignore[union-attr]
                    originals[key] = site.weight.clone(), None if bias is None else bias.clone()
                results[site] = self._refit(site, dense, pruned, fit, backup)
                tick()
        return results

    def _refit(
        self, site: Site, dense: Stops, pruned: Stops, fit: Fit, backup: Backup
    ) -> tuple[float, int]:
        if _are_aligned(dense, pruned):
            moments = self._moments(site, pruned, dense)
        else:  # the most that can be asked is the old layer's outputs on the same inputs
            fitted = pruned or dense
            moments = self._moments(site, fitted, None)
            dense = {n: Stop(s.key, s.call, s.residual, s.call.make()) for n, s in fitted.items()}
        problem = LeastSquares(site, moments, self._ridge)
        weight = site.layout.weight(fit(site, problem), site.weight).to(site.weight.dtype)
        if not weight.isfinite().all():
            raise ValueError(f"The new {site.name} overflows {weight.dtype}. Prune it in float32.")
        if site.bias is not None:
            backup.write(site.bias, problem.bias(site.layout.matrices(weight)))
        backup.write(site.weight, weight)
        _make_calls(pruned)
        return _error(dense, pruned), moments.count

    def _meetings(self, keys: list[Hashable], models: list[Any]) -> Any:
        """Yields each key, with the stops there of each model. A model is its replaced weights."""
        waiting = set(keys)
        with ExitStack() as stack:
            runs = {
                (side, batch.number): stack.enter_context(
                    closing(stops(Stepper(self._model, batch), waiting, replaced))
                )
                for side, replaced in enumerate(models)
                for batch in self._batches
            }
            at: dict[tuple[int, int], Stop | None] = {}
            while waiting:
                for name in [name for name in runs if name not in at]:
                    at[name] = next(runs[name], None)
                reached = {stop.key for stop in at.values() if stop is not None}
                if (key := next((key for key in keys if key in reached), None)) is None:
                    return
                met: list[Stops] = [{} for _ in models]
                for name in [name for name, stop in at.items() if stop and stop.key == key]:
                    met[name[0]][name[1]] = at.pop(name)  # type: ignore[assignment]
                yield key, met
                waiting.remove(key)
                for side in met:
                    side.clear()

    def _moments(self, site: Site, fitted: Stops, dense: Stops | None) -> Moments:
        if site.is_reused:
            return self._of_reused[site]
        moments = Moments(centred=site.is_centred)
        for number, stop in fitted.items():
            product = stop.call.product
            assert product is not None
            samples = choose_samples(stop.call, len(self._batches))
            x, y, extra = product.inputs(samples), None, site.extra_weights.get(number)
            if dense is not None:
                y = product.outputs(dense[number].output, samples)
                if (ours := stop.residual) is not None and (
                    theirs := dense[number].residual
                ) is not None:
                    y = y + (product.outputs(theirs, samples) - product.outputs(ours, samples))
                if product.bias is not None:
                    y = y - product.bias.view(len(y), 1, -1)
            is_usable = extra is not None and len(extra) == x.shape[1]
            moments.add(x, y, extra if is_usable else None)
        return moments

    def _moments_of_reused_sites(self) -> dict[Site, Moments]:
        """A site's later uses lie beyond its first stop, so these take a pass of their own."""
        found = {s: Moments(centred=s.is_centred) for s in self._sites.values() if s.is_reused}

        def handle(call: Call) -> Any:
            if call.product and (site := self._sites.get(key_of(call.product.weight))) in found:
                found[site].add(call.product.inputs(choose_samples(call, len(self._batches))))
            return call.make()

        for batch in self._batches if found else ():
            Interceptor(self._model, batch, handle).run()
        return found


def _make_calls(waiting: Stops) -> None:
    for number, stop in waiting.items():
        try:
            stop.output = stop.call.make()
        except RuntimeError as error:
            raise failure(number, error) from error


def _are_aligned(dense: Stops, pruned: Stops) -> bool:
    """Whether the two models hold the same samples in the same places."""

    def shapes(side: Stops) -> dict[int, torch.Size]:
        return {n: stop.call.product.input.shape for n, stop in side.items() if stop.call.product}

    return shapes(dense) == shapes(pruned) and not any(s.call.after_routing for s in dense.values())


def _error(dense: Stops, pruned: Stops) -> float:
    """Returns the distance between the models after a site, relative to the dense one's size."""

    def values(stop: Stop) -> Any:
        product = stop.call.product
        assert product is not None
        samples = stop.call.real_samples(product.sample_shape())
        parts = [stop.output] if stop.residual is None else [stop.output, stop.residual]
        return sum(product.outputs(part, samples) for part in parts)

    distance = size = 0.0
    for number, stop in pruned.items():
        wanted = values(dense[number])
        distance += float((values(stop) - wanted).square().sum())
        size += float(wanted.square().sum())
    return (distance / size) ** 0.5 if size else 0.0
