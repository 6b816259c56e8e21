"""Refits a model's layers in turn, with the dense and the pruned model running side by side."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from contextlib import closing
from typing import Any

import torch
from torch import Tensor, nn

from .backup import Backup
from .batch_norm import refreshed
from .batches import Batch
from .calls import Call, Interceptor
from .fitting import LeastSquares
from .moments import Moments, choose_samples
from .products import key_of
from .progress import Begin
from .runs import Replacements, Stop, Stops, make_calls, meetings
from .survey import Site

Fit = Callable[[Site, LeastSquares], Tensor]
"""Returns a site's new weight, as matrices."""

Results = dict[Site, tuple[float, int]]
"""For each site, its relative error and the number of samples that it was fitted to."""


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
        self._model, self._batches, self._order = model, batches, order
        self._ridge, self._begin = ridge, begin
        self._sites = {key_of(site.weight): site for site in sites}
        self._of_reused = self._moments_of_reused_sites()

    def look(self, visit: Callable[[Site, LeastSquares], Any]) -> None:
        """Shows each site's problem in the dense model, and changes nothing."""
        tick = self._begin("ranking", len(self._sites))
        with self._meetings(set(), [{}]) as met:
            for key, (dense,) in met:
                site = self._sites[key]
                visit(site, LeastSquares(site, self._moments(site, dense, None), self._ridge))
                make_calls(dense)
                tick()

    def refit(self, fit: Fit, backup: Backup) -> Results:
        """Replaces each site's weight, from the pruned model's inputs and the dense one's outputs.

        The two models are one: the dense passes leave each layer just before it changes.
        """
        results: Results = {}
        originals: dict[Hashable, tuple[Tensor, Tensor | None]] = {}
        tick = self._begin("pruning", len(self._sites))
        with self._meetings(set(map(key_of, self._model.buffers())), [originals, {}]) as met:
            for key, (dense, pruned) in met:
                make_calls(dense)
                if (site := self._sites.get(key)) is None:
                    if results and dense and pruned:
                        _refresh_batch_norm(dense, pruned, backup)
                    make_calls(pruned)
                    continue
                if site.is_reused:
                    bias = next(iter((dense or pruned).values())).product.bias
                    originals[key] = site.weight.clone(), None if bias is None else bias.clone()
                results[site] = self._refit(site, dense, pruned, fit, backup)
                tick()
        return results

    def _meetings(self, norms: set[Hashable], variants: list[Replacements]) -> closing[Any]:
        keys = [key for key in self._order if key in self._sites or key in norms]
        summed = {key for key, site in self._sites.items() if site.feeds_a_sum}
        return closing(meetings(self._model, self._batches, keys, summed, variants))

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
        make_calls(pruned)
        return _error(dense, pruned), moments.count

    def _moments(self, site: Site, fitted: Stops, dense: Stops | None) -> Moments:
        if site.is_reused:
            return self._of_reused[site]
        moments = Moments(centred=site.is_centred)
        for number, stop in fitted.items():
            samples = choose_samples(stop.call, len(self._batches))
            x, extra = stop.product.inputs(samples), site.extra_weights.get(number)
            y = None if dense is None else _wanted(dense[number], stop, samples)
            moments.add(x, y, extra if extra is not None and len(extra) == x.shape[1] else None)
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


def _refresh_batch_norm(dense: Stops, pruned: Stops, backup: Backup) -> None:
    before, after = ([stop.call for stop in stops.values()] for stops in (dense, pruned))
    for tensor, values in zip(before[0].args[1:3], refreshed(before, after), strict=True):
        backup.write(tensor, values)


def _are_aligned(dense: Stops, pruned: Stops) -> bool:
    """Whether the two models hold the same samples in the same places."""

    def shapes(stops: Stops) -> dict[int, torch.Size]:
        return {number: stop.product.input.shape for number, stop in stops.items()}

    return shapes(dense) == shapes(pruned) and not any(s.call.after_routing for s in dense.values())


def _wanted(dense: Stop, pruned: Stop, samples: Tensor | None) -> Tensor:
    """Returns the product, less its bias, that would put the pruned model back on track."""
    product = pruned.product
    y = product.outputs(dense.output, samples)
    if dense.residual is not None and pruned.residual is not None:
        theirs, ours = (product.outputs(x, samples) for x in (dense.residual, pruned.residual))
        y = y + (theirs - ours)
    return y if product.bias is None else y - product.bias.view(len(y), 1, -1)


def _error(dense: Stops, pruned: Stops) -> float:
    """Returns the distance between the models after a site, relative to the dense one's size."""

    def values(stop: Stop) -> Any:
        samples = stop.call.real_samples(stop.product.sample_shape())
        parts = [stop.output] if stop.residual is None else [stop.output, stop.residual]
        return sum(stop.product.outputs(part, samples) for part in parts)

    distance = size = 0.0
    for number, stop in pruned.items():
        wanted = values(dense[number])
        distance += float((values(stop) - wanted).square().sum())
        size += float(wanted.square().sum())
    return (distance / size) ** 0.5 if size else 0.0
