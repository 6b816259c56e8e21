"""`prune`: checks its arguments, makes a plan, and runs it."""

from __future__ import annotations

import collections
import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import real, without_autocast, working_dtype
from ...regularizers import Penalty
from ..probe import check_model
from ..selection import Exclusions, listed
from .backup import Backup
from .batches import read_batches
from .choosing import Choice
from .penalties import Sparsifying
from .products import key_of
from .reporting import PrunedLayer, PruneReport
from .survey import Site, Survey
from .sweep import Sweep
from .zeros import Zeros


def prune(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    target: float,
    structure: str | tuple[str, ...] = "weights",
    exclude: Iterable[Any] = (),
    regularizer: Penalty | None = None,
    uniform: bool = False,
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
        target: The fraction of the chosen weights to end at zero. With ``"2:4"`` it must be 0.5.
        structure: ``"weights"`` or ``"2:4"``.
        exclude: Modules, their classes, parameters or names (``*`` matches anything) to leave
            dense. Embeddings always are, with any head that is tied to one.
        regularizer: A penalty whose prox makes the zeros, in place of a hard threshold.
        uniform: Whether every layer loses the same fraction.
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
    if structure not in ("weights", "2:4"):
        raise ValueError(f'structure must be "weights" or "2:4", but got {structure!r}.')
    if structure == "2:4" and target != 0.5:
        raise ValueError(f"2:4 makes half the weights zero: pass target=0.5, not {target}.")
    choice = Choice(model, Exclusions(model, exclude).parameters(model))
    if not choice.names:
        raise choice.nothing_to_prune()
    like = next(iter(choice.names)).detach()
    with contextlib.ExitStack() as stack:
        for context in (torch.inference_mode(False), torch.no_grad(), without_autocast(like)):
            stack.enter_context(context)
        sparsifying = Sparsifying(regularizer, like.to(working_dtype(like)))
        inputs = read_batches(model, batches)
        bar = stack.enter_context(_progress_bar(progress))
        survey = Survey(model, inputs, choice.names, bar.update)
        if not (sites := choice.sites(survey, in_fours=structure == "2:4")):
            raise choice.nothing_to_prune()
        choice.announce()
        plan = Zeros(sites, None if structure == "2:4" else target, uniform, sparsifying)
        bar.reset(len(sites))
        sweep = Sweep(model, inputs, sites, survey.order, bar.update)
        norms = {key_of(buffer) for buffer in model.buffers()} - set(survey.sites)
        results = sweep.refit(plan.fit, norms, stack.enter_context(Backup()))
        _warn_of_few_samples(results)
        return PruneReport(tuple(_rows(results)), choice.skipped)


def _rows(results: dict[Site, tuple[float, int]]) -> Iterator[PrunedLayer]:
    """A parameter that is used in slices gets the worst of their figures."""
    by_param = collections.defaultdict[Tensor, list[Site]](list)
    for site in results:
        by_param[site.param].append(site)
    for param, sites in by_param.items():
        errors, samples = zip(*(results[site] for site in sites), strict=True)
        sparsity = 1 - int(param.count_nonzero()) / param.numel()
        yield PrunedLayer(sites[0].name, tuple(param.shape), sparsity, max(errors), min(samples))


def _warn_of_few_samples(results: dict[Site, tuple[float, int]]) -> None:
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


class _NoBar(contextlib.nullcontext):
    def __enter__(self) -> Any:
        return self

    def update(self) -> None:
        pass

    def reset(self, total: int) -> None:
        pass


def _progress_bar(wanted: bool | None) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        if wanted:
            raise ImportError("progress=True needs tqdm. Run pip install tqdm.") from None
        return _NoBar()
    return _NoBar() if wanted is False else tqdm(desc="prune", leave=False)
