"""A scratch copy of a user's model, to run and to cut while the model itself stays as it is."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .._core import without_autocast, working_dtype
from . import layers, sharding
from .copying import copy_model
from .reparametrizations import computed_names, fold, sources_of
from .stand_ins import stand_ins

# Both are fractions of the largest output.
_TOLERANCE = 2e-5  # float32's rounding, after sums are taken in another order
_LOOSEST_TOLERANCE = 1e-2  # for hardware that multiplies with fewer bits


def check_model(model: Any, *, sharded: bool = False) -> nn.Module:
    """Returns the module that does the work, inside any wrapper from ``torch.compile`` or DDP.

    Args:
        model: What the user passed.
        sharded: Whether the caller can work on shards.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, but got {type(model).__name__}.")
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return check_model(model.module, sharded=sharded)
    if hasattr(model, "_orig_mod"):
        return check_model(model._orig_mod, sharded=sharded)
    sharding.reshard(model)
    for name, param in model.named_parameters():
        if nn.parameter.is_lazy(param):
            raise ValueError(f"{name} has no shape yet. Run the model once first.")
        sharding.check(name, param, allowed=sharded)
    return model


class _WithoutAutocast(TorchFunctionMode):
    """Keeps full precision, even in a forward that turns autocast on, as a trainer's does."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self._like = like

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with without_autocast(self._like):
            return func(*args, **(kwargs or {}))


class Probe:
    """A copy of a model, in evaluation mode and at least float32, with inputs to run it on.

    Its reparametrized weights are folded into plain ones. It shares the model's parameters, so
    replace them, and never change them in place. Use it outside ``torch.inference_mode``.

    The copy of a sharded model is whole, and has random weights. See `stand_ins`.

    Attributes:
        original: The user's model.
        model: The copy.
        room: How many entries the tensors that replace its own should have at most, at one time.
        expected: Its outputs before any change.
    """

    def __init__(self, model: nn.Module, example_inputs: Any) -> None:
        tensors: dict[int, Any] = {id(b): _widened(b).clone() for b in model.buffers()}
        random = stand_ins(model)
        for param in model.parameters():
            values = _widened(random.get(param, param))
            tensors[id(param)] = nn.Parameter(values, param.is_floating_point())
        # It has to be the same in every process, so it cannot go by the size of their shards.
        self.original, self.room = model, max((p.numel() for p in random), default=math.inf)
        self.model = copy_model(model, tensors).eval()
        _fold_untied_weights(self.model)
        self._inputs = tree_map_only(Tensor, _usable_example, as_arguments(example_inputs))
        try:
            self.expected = self.run()
        except Exception as error:
            raise ValueError(
                f"The model failed on example_inputs: {error}\nPass one batch: a tensor, a tuple "
                "of arguments, or a dict of keyword arguments."
            ) from error
        if not self.expected:
            raise ValueError(
                "The model returned no floating-point tensor to check changes against."
            )

    def run(
        self, each_input: Callable[[Tensor], Tensor] = torch.clone, *, graph: bool = False
    ) -> list[Tensor]:
        """Returns the floating-point outputs, with the same random draws each time.

        Args:
            each_input: Is applied to each input tensor first.
            graph: Whether the outputs keep their autograd graph.
        """
        args, kwargs = tree_map_only(Tensor, each_input, self._inputs)
        like = next(self.model.parameters(), torch.zeros(()))
        devices = [like.device] if like.is_cuda else []
        # With gradients on, attention layers leave the fast paths on which no hook is called.
        with torch.enable_grad(), torch.random.fork_rng(devices), without_autocast(like):
            with _WithoutAutocast(like):
                result = self.model(*args, **kwargs)
            outputs = list(float_tensors(result))
        return outputs if graph else [y.detach() for y in outputs]

    def gives(self, expected: list[Tensor]) -> bool:
        """Whether the copy still runs, and gives these outputs to within rounding."""
        try:
            error = _relative_error(self.run(), expected)
            return error <= _TOLERANCE or (
                error <= _LOOSEST_TOLERANCE and error <= 4 * self._rounding_noise()
            )
        except Exception:  # a model that was cut in the wrong place can fail in any way
            return False

    def _rounding_noise(self) -> float:
        """Measures how much of the outputs is rounding error.

        That can be far more than the dtype suggests: by default cuDNN rounds the operands of a
        float32 convolution to TF32's 10 bits. So nudge the parameters both ways, by about one such
        rounding. A smooth function's two outputs would average to the one in between.
        """
        outputs = []
        for nudge in (-(2**-12), 2**-12):
            generator, room = torch.Generator().manual_seed(0), self.room
            with self.undone():
                for module in self.model.modules():
                    for name, param in list(module.named_parameters(recurse=False)):
                        if param.is_floating_point() and param.numel() <= room:
                            draws = torch.randn(param.shape, generator=generator, device="cpu")
                            factors = (1 + nudge * draws).to(param.device)
                            layers.replace(module, name, param.detach() * factors)
                            room -= param.numel()
                outputs.append(self.run())
        averages = [(below + above) / 2 for below, above in zip(*outputs, strict=True)]
        return _relative_error(averages, self.run())

    @contextmanager
    def hooked(self, hooks: Callable[[str], tuple[Any, Any]]) -> Iterator[None]:
        """Inside the block, each module has the pre-hook and the hook from ``hooks(name)``."""
        with ExitStack() as stack:
            for name, module in self.model.named_modules():
                if isinstance(module, torch.jit.ScriptModule):  # it takes no hooks
                    continue
                before, after = hooks(name)
                if before is not None:
                    stack.enter_context(module.register_forward_pre_hook(before))
                if after is not None:
                    stack.enter_context(module.register_forward_hook(after))
            yield

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Gives the copy its tensors, attributes and classes back when the block ends."""
        modules = [m for m in self.model.modules() if not isinstance(m, torch.jit.ScriptModule)]
        stores: list[Any] = [s for m in modules for s in (vars(m), m._parameters, m._buffers)]
        saved, classes = [dict(store) for store in stores], list(map(type, modules))
        try:
            yield
        finally:
            for store, entries in zip(stores, saved, strict=True):
                store.update(entries)
            for module, cls in zip(modules, classes, strict=True):
                if type(module) is not cls:
                    module.__class__ = cls


def _fold_untied_weights(model: nn.Module) -> None:
    """Folds every reparametrized weight, except where that would hide a tie between layers."""
    owners = collections.Counter[Tensor](
        p for m in model.modules() for p in m.parameters(recurse=False)
    )
    for layer in list(model.modules()):
        if all(owners[p] == 1 for name in computed_names(layer) for p in sources_of(layer, name)):
            fold(layer)


def as_arguments(example_inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Returns the positional and the keyword arguments that a batch stands for."""
    if isinstance(example_inputs, Mapping):
        return (), dict(example_inputs)
    several = isinstance(example_inputs, tuple | list) and not hasattr(
        example_inputs, "batch_sizes"
    )
    return tuple(example_inputs) if several else (example_inputs,), {}


def float_tensors(output: Any) -> Iterator[Tensor]:
    """Yields the floating-point tensors in nested containers and dataclasses."""
    for leaf in tree_leaves(output):
        if isinstance(leaf, Tensor) and leaf.is_floating_point():
            yield leaf
        elif dataclasses.is_dataclass(leaf):
            yield from float_tensors([getattr(leaf, f.name) for f in dataclasses.fields(leaf)])


def _relative_error(outputs: list[Tensor], expected: list[Tensor]) -> float:
    """Returns the worst difference, as a fraction of that output's largest finite entry."""
    worst = 0.0
    for y, wanted in zip(outputs, expected, strict=True):
        if y.shape != wanted.shape:
            return torch.inf
        same = (y == wanted) | (y.isnan() & wanted.isnan())
        if not same.all():
            error = (y - wanted).abs().masked_fill(same, 0).max() / wanted.nan_to_num(
                0, 0, 0
            ).abs().max()
            worst = max(worst, float(error.nan_to_num(torch.inf)))
    return worst


def _widened(tensor: Tensor) -> Tensor:
    """Returns the tensor in at least float32, and copied if autograd could not use it as it is."""
    dtype = working_dtype(tensor) if tensor.is_floating_point() else tensor.dtype
    return tensor.detach().to(dtype, copy=tensor.is_inference())


def _usable_example(example: Tensor) -> Tensor:
    """Widens an input, and fills one that is all zeros, which would hide most changes."""
    example = _widened(example)
    if not example.is_floating_point() or example.any():
        return example
    draws = torch.rand(example.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return draws.to(example)
