"""`prune`: checks its arguments, makes a plan, and runs it."""

from __future__ import annotations

import collections
import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import real, without_autocast, working_dtype
from ...regularizers import Penalty
from ..messages import listed
from ..probe import check_model
from ..selection import Exclusions, check_structure
from ..units import Aim
from ..weights import find_weights
from .backup import Backup
from .batches import Batch, read_batches
from .choosing import Candidates, announce, nothing_to_prune
from .penalties import Sparsifying
from .progress import Begin, progress_bar
from .removal import Removal, choose_sets, trace
from .reporting import PrunedLayer, PruneReport
from .survey import Site, Survey
from .sweep import Results, Sweep
from .zeros import Zeros


def prune(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    target: float,
    structure: str | Sequence[str] = "weights",
    measure: str = "count",
    round_to: int = 1,
    uniform: bool = False,
    exclude: Iterable[Any] = (),
    regularizer: Penalty | None = None,
    progress: bool | None = None,
) -> PruneReport:
    """Prunes a trained model in place, from a few unlabelled batches.

    It shares the target between the layers by how much each matters to the model's outputs. Then it
    fits each layer in turn, with its zeros, to give the dense model's activations from the pruned
    model's. Biases and BatchNorm statistics are refitted too. After an error or an interrupt, the
    model is as it was.

    Args:
        model: Any module with linear layers or convolutions. It is run in evaluation mode.
        batches: Typical inputs, such as 16 batches of 8. Each is a tensor, a tuple of arguments, or
            a dict of keyword arguments. Padding that an attention mask marks does not count.
        target: The fraction to end at zero: of the chosen weights, or for whole units, of the
            ``measure``. With ``"2:4"`` it must be 0.5. No layer is emptied.
        structure: ``"weights"`` or ``"2:4"``. Or whole units, for `shrink` to cut out:
            ``"channels"`` (or neurons), attention ``"heads"``, or ``("channels", "heads")``.
        measure: For whole units, what ``target`` is a fraction of: the ``"count"`` of those that
            can go, or the whole model's ``"parameters"`` or ``"multiply_adds"``, which are
            counted on the largest batch.
        round_to: For whole units, each width that is cut ends at a multiple of this.
        uniform: For whole units, whether the model's repeated blocks keep one shape.
        exclude: Modules, their classes, parameters or names (``*`` matches anything) to leave
            dense. With whole units such a layer keeps its outputs, and may still lose inputs.
            Scattered zeros spare embeddings, and any head that is tied to one.
        regularizer: A penalty whose prox makes the zeros, in place of a hard threshold. If it
            gives zeros, its strength is steered to the target. If not, it acts at its own.
        progress: Whether to show a progress bar. By default it does if tqdm is installed.

    Returns:
        A `PruneReport`, with each layer's error.

    Example:
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 2))
        >>> hj.sparsify.prune(model, torch.randn(4, 64, 8).unbind(), target=0.75).sparsity
        0.75
    """
    model = check_model(model)
    target = real("target, a fraction,", target, at_least=0, below=1)
    if any(param.is_meta or param.is_inference() for param in model.parameters()):
        raise ValueError(
            "The model's weights are on the meta device, or were made under inference_mode. Load "
            "it whole, outside inference_mode."
        )
    aim = Aim(target, measure, round_to, uniform)
    kinds = check_structure(structure, aim)
    excluded = Exclusions(model, exclude).parameters(model)
    # With whole units, an excluded layer keeps its outputs and may still lose inputs.
    candidates = Candidates(model, set() if kinds else excluded)
    if not candidates.names:
        raise nothing_to_prune(candidates.skipped)
    like = next(iter(candidates.names)).detach()
    with contextlib.ExitStack() as stack:
        for context in (torch.inference_mode(False), torch.no_grad(), without_autocast(like)):
            stack.enter_context(context)
        sparsifying = Sparsifying(regularizer, like.to(working_dtype(like)), grouped=bool(kinds))
        job = _Job(model, read_batches(model, batches), stack.enter_context(progress_bar(progress)))
        backup = stack.enter_context(Backup())
        if kinds:
            own = None if regularizer is None else sparsifying
            results, skipped = job.remove_units(candidates, kinds, excluded, aim, own, backup)
        else:
            share = None if "2:4" in structure else target
            results, skipped = job.scatter_zeros(candidates, share, sparsifying, backup)
        _warn_of_few_samples(results)
        return PruneReport(tuple(_rows(results)), skipped)


class _Job:
    """The steps of a call of `prune`. Each method returns its results, and what it left out."""

    def __init__(self, model: nn.Module, batches: list[Batch], begin: Begin) -> None:
        self._model, self._batches, self._begin = model, batches, begin

    def scatter_zeros(
        self, candidates: Candidates, target: float | None, sparsifying: Sparsifying, backup: Backup
    ) -> tuple[Results, dict[str, str]]:
        survey = Survey(self._model, self._batches, candidates.names, self._begin)
        if not (sites := candidates.sites(survey, in_fours=target is None)):
            raise nothing_to_prune(candidates.skipped)
        announce(candidates.skipped)
        sweep = Sweep(self._model, self._batches, sites, survey.order, Zeros.ridge, self._begin)
        return sweep.refit(Zeros(sites, target, sparsifying).fit, backup), candidates.skipped

    def remove_units(
        self,
        candidates: Candidates,
        kinds: tuple[str, ...],
        excluded: set[Tensor],
        aim: Aim,
        sparsifying: Sparsifying | None,
        backup: Backup,
    ) -> tuple[Results, dict[str, str]]:
        model, graph = self._model, trace(self._model, self._batches)
        sets = choose_sets(model, graph, kinds, excluded, candidates.names).sets
        readers = {place.parameter(model) for units in sets for place in units.readers}
        names = {param: name for param, name in candidates.names.items() if param in readers}
        survey = Survey(model, self._batches, names, self._begin)
        seen = {param for param, count in survey.coverage().items() if count == param.numel()}
        choice = choose_sets(model, graph, kinds, excluded, seen)
        weights = [weight for weight in find_weights(model) if weight.is_matrix]
        if not choice.sets:
            raise nothing_to_prune(choice.skipped(weights))
        announce(choice.skipped(filter(choice.is_surprising, weights)))
        removal = Removal(model, graph, choice.sets, aim, list(survey.sites.values()), sparsifying)
        sweep = Sweep(model, self._batches, removal.sites, survey.order, removal.ridge, self._begin)
        removal.share_out(sweep)
        results = sweep.refit(removal.fit, backup)
        removal.clear_makers(backup)
        return results, choice.skipped(weights)


def _rows(results: Results) -> Iterator[PrunedLayer]:
    """A parameter that is used in slices gets the worst of their figures."""
    by_param = collections.defaultdict[Tensor, list[Site]](list)
    for site in results:
        by_param[site.param].append(site)
    for param, sites in by_param.items():
        errors, samples = zip(*(results[site] for site in sites), strict=True)
        sparsity = 1 - int(param.count_nonzero()) / param.numel()
        yield PrunedLayer(sites[0].name, tuple(param.shape), sparsity, max(errors), min(samples))


def _warn_of_few_samples(results: Results) -> None:
    short = [
        f"{site.name} ({samples} for {inputs})"
        for site, (_, samples) in results.items()
        if samples < (inputs := site.layout.matrices(site.weight).shape[2])
    ]
    if short:
        warnings.warn(
            f"These layers had fewer samples than inputs: {listed(short)}. They will do worse on "
            "new data than their errors suggest. Pass more batches, or exclude them.",
            stacklevel=3,
        )
