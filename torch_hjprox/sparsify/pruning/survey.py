"""Finds where a model multiplies by its weights, and how much each of those products matters."""

from __future__ import annotations

import collections
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .batches import Batch, failure
from .calls import Call, Interceptor
from .moments import choose_samples
from .products import Layout, Product, key_of
from .progress import Begin
from .residuals import reads_nothing, summands
from .sensitivity import Sensitivity, output_noise

_SHARE = 4  # one batch in so many is surveyed
_FEWEST_SAMPLES = 1024  # or more batches, until the typical layer has seen this many samples


@dataclass(eq=False)
class Site:
    """A matrix or a filter that the model multiplies by: a parameter, or a slice of one.

    Attributes:
        name: The parameter's name.
        param: The parameter.
        weight: The view of it that the product takes.
        bias: The product's bias, if it is the model's to change and no other product has it.
        layout: How the weight is read as matrices.
        feeds_batch_norm: Whether its output goes straight to a BatchNorm, which can add a constant.
        feeds_a_sum: Whether it is a linear layer whose output goes straight into a sum.
        is_reused: Whether one forward pass uses it more than once.
        sensitivity: How much its outputs matter.
        extra_weights: For some batches, by number, how many more samples each sample is worth.
    """

    name: str
    param: Tensor
    weight: Tensor
    bias: Tensor | None
    layout: Layout
    feeds_batch_norm: bool = False
    feeds_a_sum: bool = False
    is_reused: bool = False
    sensitivity: Sensitivity = field(default_factory=Sensitivity)
    extra_weights: dict[int, Tensor] = field(default_factory=dict)
    count: int = 0
    _sums: Any = 0

    @property
    def is_centred(self) -> bool:
        """Whether a constant error in its outputs costs nothing."""
        return self.bias is not None or self.feeds_batch_norm

    def note_inputs(self, x: Tensor) -> None:
        """Takes in samples, as (groups, samples, inputs)."""
        self.count += x.shape[1]
        self._sums = self._sums + torch.stack([x.sum(1), x.square().sum(1)])

    def input_scales(self) -> Tensor:
        """Returns the typical size of what each input tells, as (groups, inputs)."""
        mean, square = self._sums / self.count
        return (square - mean.square() * self.is_centred).clamp(min=0).sqrt()


class Survey:
    """What some of the batches show, when they are run forward and back through the dense model.

    Args:
        model: The model.
        batches: All the batches.
        names: The parameters to look for, with their names.
        begin: Shows the progress.

    Attributes:
        sites: By `key_of` their weights.
        order: The keys of the sites and of BatchNorms' running means, as the model uses them.
        entangled: The parameters that are used as two different matrices, as by a tied autoencoder.
            A fit to one use would spoil the other, so they have no sites.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: list[Batch],
        names: dict[Tensor, str],
        begin: Begin,
    ) -> None:
        self.sites: dict[Hashable, Site] = {}
        self.order: list[Hashable] = []
        self.entangled: set[Tensor] = set()
        self._names, self._num_batches = names, len(batches)
        self._chosen, self._all = _ByAddress(names), _ByAddress(model.parameters())
        self._reused: set[Hashable] = set()
        self._generator = torch.Generator().manual_seed(0)
        done, tick = 0, begin("surveying", None)
        for batch in sorted(batches, key=lambda batch: batch.number % _SHARE):
            if batch.number % _SHARE and self._has_enough():
                break
            self._run(model, batch)
            done += 1
            tick()
        for key in [key for key, site in self.sites.items() if site.param in self.entangled]:
            del self.sites[key]
            self.order.remove(key)
        biases = collections.Counter(
            key_of(s.bias) for s in self.sites.values() if s.bias is not None
        )
        for key, site in self.sites.items():
            site.is_reused = key in self._reused
            site.extra_weights = {n: w * len(batches) / done for n, w in site.extra_weights.items()}
            if site.bias is not None and biases[key_of(site.bias)] > 1:
                site.bias = None
        self.order = [key for key in self.order if key in self.sites or key not in self._reused]

    def coverage(self) -> collections.Counter[Tensor]:
        """Returns how many entries of each parameter lie in a site."""
        counts = collections.Counter[Tensor]()
        for site in self.sites.values():
            counts[site.param] += site.weight.numel()
        return counts

    def _has_enough(self) -> bool:
        counts, coverage = sorted(s.count for s in self.sites.values()), self.coverage()
        has_seen_all = all(coverage[param] == param.numel() for param in self._names)
        return has_seen_all and (not counts or counts[len(counts) // 2] >= _FEWEST_SAMPLES)

    def _run(self, model: nn.Module, batch: Batch) -> None:
        anchor = torch.zeros((), device="cpu", requires_grad=True)  # all the gradients lead here
        used: list[Hashable] = []
        last: tuple[Site, Tensor] | None = None

        def handle(call: Call) -> Any:
            nonlocal last
            if call.function is F.batch_norm and call.args[1] is not None:
                self._note_use(key_of(call.args[1]), used)
                if last is not None and last[1] is call.args[0]:
                    last[0].feeds_batch_norm = True
            if last is not None and not reads_nothing(call):
                last[0].feeds_a_sum |= last[0].weight.ndim == 2 and bool(summands(call, last[1]))
                last = None
            if call.product is None or self._all.find(call.product.weight) is None:
                return call.make()
            if not (output := call.product.compute_frozen()).numel():
                return output
            samples = choose_samples(call, self._num_batches)
            if (samples is not None and not len(samples)) or not (site := self._site(call.product)):
                return output
            self._note_use(key_of(site.weight), used)
            site.note_inputs(call.product.inputs(samples))
            if (output := output + anchor).requires_grad:
                output.register_hook(_gradient_hook(site, call, samples, batch.number))
            last = site, output
            return output

        interceptor = Interceptor(model, batch, handle)
        with torch.enable_grad():
            try:
                output = interceptor.run()
            except Exception as error:
                raise failure(batch.number, error) from error
        if pairs := list(output_noise(output, interceptor.mask_of, self._generator)):
            outputs, noises = zip(*pairs, strict=True)
            torch.autograd.grad(outputs, anchor, noises, allow_unused=True)

    def _note_use(self, key: Hashable, used: list[Hashable]) -> None:
        if key in used:
            self._reused.add(key)
        elif key not in self.order:
            self.order.insert(self.order.index(used[-1]) + 1 if used else 0, key)
        used.append(key)

    def _site(self, product: Product) -> Site | None:
        if (param := self._chosen.find(product.weight)) is None:
            return None
        weight, bias = product.weight.detach(), product.bias
        if (key := key_of(weight)) not in self.sites:
            others = [site.weight for site in self.sites.values() if site.param is param]
            if others and _overlaps(weight, others):
                self.entangled.add(param)
                return None
            bias = None if bias is None or self._all.find(bias) is None else bias.detach()
            self.sites[key] = Site(self._names[param], param, weight, bias, product.layout)
        return self.sites[key]


def _gradient_hook(
    site: Site, call: Call, samples: Tensor | None, number: int
) -> Callable[[Tensor], None]:
    product = call.product
    assert product is not None
    real = call.real_samples(shape := product.sample_shape())
    total = torch.Size(shape).numel() if real is None else len(real)

    def hook(gradient: Tensor) -> None:
        if (extra := site.sensitivity.add(product.outputs(gradient, samples), total)) is not None:
            site.extra_weights[number] = extra

    return hook


class _ByAddress:
    """Finds the parameter that a tensor is a view of. Several may lie in one storage."""

    def __init__(self, params: Iterable[Tensor]) -> None:
        self._params = collections.defaultdict[Hashable, list[Tensor]](list)
        for param in params:
            self._params[param.device, param.untyped_storage().data_ptr()].append(param)

    def find(self, view: Tensor) -> Tensor | None:
        candidates = self._params.get((view.device, view.untyped_storage().data_ptr()), ())
        return next((p for p in candidates if 0 <= view.data_ptr() - p.data_ptr() < p.nbytes), None)


def _overlaps(view: Tensor, others: list[Tensor]) -> bool:
    size = view.untyped_storage().nbytes() // view.element_size()
    marks = torch.zeros(size, dtype=torch.bool, device="cpu")
    first, *rest = (
        marks.as_strided(x.shape, x.stride(), x.storage_offset()) for x in [view, *others]
    )
    first.fill_(True)
    return any(other.any() for other in rest)
