"""Chooses the weights to fit, and keeps the reason for each one that is left out."""

from __future__ import annotations

import warnings

from torch import Tensor, nn

from .. import layers
from ..messages import staying, with_reasons
from ..units import EXCLUDED
from ..weights import Weight, find_weights
from .survey import Site, Survey

_EMBEDDING = "it is an embedding, or is tied to one"
_NO_LAYER = "it is no layer's matrix"
_UNSURPRISING = (EXCLUDED, _EMBEDDING, _NO_LAYER)  # these do not warn


class Candidates:
    """The weights of a model that can be fitted.

    Attributes:
        names: Their parameters, with their names.
        skipped: For the name of each weight that is left out, the reason.
    """

    def __init__(self, model: nn.Module, excluded: set[Tensor]) -> None:
        self._weights = [weight for weight in find_weights(model) if weight.is_matrix]
        embeddings = (w for w in self._weights if isinstance(w.layer, layers.EMBEDDINGS))
        tables = {source for weight in embeddings for source in weight.sources}
        self.names: dict[Tensor, str] = {}
        self.skipped: dict[str, str] = {}
        for weight in self._weights:
            if why := _reason_to_skip(weight, excluded, tables):
                self.skipped[weight.name] = why
            else:
                self.names.setdefault(weight.sources[0], weight.name)

    def sites(self, survey: Survey, *, in_fours: bool) -> list[Site]:
        """Returns the sites that can be fitted, and notes the weights that have none."""
        coverage, found = survey.coverage(), []
        for weight in (w for w in self._weights if self.names.get(w.sources[0]) == w.name):
            param = weight.sources[0]
            if param in survey.entangled:
                self.skipped[weight.name] = "the model also uses it transposed, or in other parts"
            elif not coverage[param]:
                is_table = weight.is_bare and len(param) == 1  # as of a ViT's positions
                why = "no linear layer or convolution multiplied by it on these batches"
                self.skipped[weight.name] = _NO_LAYER if is_table else why
            elif coverage[param] < param.numel():
                self.skipped[f"part of {weight.name}"] = "no batch reached it"
        for site in survey.sites.values():
            channels = site.weight.shape[0 if site.layout.transposed else 1]
            if in_fours and channels // (site.layout.groups if site.layout.transposed else 1) % 4:
                self.skipped[site.name] = "its inputs do not come in fours"
            else:
                found.append(site)
        return found


def nothing_to_prune(skipped: dict[str, str]) -> ValueError:
    """Returns the error for a model in which every weight is left out."""
    return ValueError(with_reasons("There is nothing to prune in the model.", skipped))


def announce(skipped: dict[str, str]) -> None:
    """Warns of the weights that a user might not expect to be left out."""
    if message := staying({name: why for name, why in skipped.items() if why not in _UNSURPRISING}):
        warnings.warn(message, stacklevel=4)


def _reason_to_skip(weight: Weight, excluded: set[Tensor], tables: set[Tensor]) -> str | None:
    if excluded.intersection(weight.sources):
        return EXCLUDED
    if tables.intersection(weight.sources):
        return _EMBEDDING
    if weight.is_computed:
        return "a parametrization or a mask computes it (remove that first)"
    param = weight.sources[0]
    is_plain = type(param.data) is Tensor and param.is_floating_point() and param.element_size() > 1
    return None if is_plain else "it is quantized or complex"
