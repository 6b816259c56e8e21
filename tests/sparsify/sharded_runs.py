"""The runs of `test_sharded`. As a script, it makes them in two processes and saves their ends."""

import datetime
import functools
import itertools
import sys
import traceback
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from models import Net, mlp
from oracles import normal
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, Shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.utils import parametrizations
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from two_processes import OPTIONS, carry_with_options, checkpoint, restore

import torch_hjprox as hj
from torch_hjprox import sparsify

STEPS, BREAK, END = 4, 2, 5


def uneven():
    """Two processes get 4 and 3 rows of the first layer, and 1 and none of the last."""
    return mlp(8, 7, 12, 1, activation=nn.Tanh)


def transposed():
    """Its inputs are rows, so that the first cut falls inside a four, and the second does not."""
    layers = nn.ConvTranspose1d(12, 8, 2), nn.ConvTranspose1d(8, 3, 2)
    return nn.Sequential(nn.Unflatten(1, (4, 2)), nn.Conv1d(4, 12, 1), *layers, nn.Flatten())


def reparametrized():
    model = uneven()
    parametrizations.weight_norm(model[0])
    parametrizations.weight_norm(model[2], dim=1)
    return model


def tied():
    """No gradient tells most of its weights apart, so ties decide which go."""
    model = Net(lambda m, x: m.used(x), used=nn.Linear(8, 3), idle=nn.Linear(9, 9))
    nn.init.ones_(model.idle.weight)
    return model


def large():
    """Only a sample of its weights places the threshold."""
    return mlp(8, 521, 523, 1, activation=nn.Tanh)


def half_pruned():
    model = uneven()
    model[0].weight.data[4:] = 0  # all that the second process has
    return model


def transformer(depth=2):
    """The heads and the neurons are rows of some weights, and columns of others."""
    blocks = (nn.TransformerEncoderLayer(12, 3, 21, 0.0, "gelu") for _ in range(depth))
    return nn.Sequential(nn.Linear(8, 12), *blocks, nn.Linear(12, 1))


def convolutional():
    """The last weight's shard is empty in the second process, and it reads channels."""
    layers = nn.Conv1d(2, 7, 2), nn.PReLU(7), nn.Conv1d(7, 9, 2), nn.Tanh(), nn.Conv1d(9, 1, 2)
    return nn.Sequential(nn.Unflatten(1, (2, 4)), *layers, nn.Flatten())


OPTIMIZERS = {
    "AdamW": lambda params: torch.optim.AdamW(params, 0.02),
    "SGD": lambda params: torch.optim.SGD(params, 0.05, 0.9),
    "HJProxAdam": lambda params: hj.HJProxAdam(params, 0.02),
    "ProxNAGGS": lambda params: hj.ProxNAGGS(params, 0.05),
    "HJDYS": lambda params: hj.HJDYS(params, 0.05),
    "Proximal": lambda params: hj.Proximal(torch.optim.RMSprop(params, 0.005)),
}
WEIGHTS, TWO_OF_FOUR = {"target": 0.7}, {"target": 0.5, "structure": "2:4"}
EXAMPLE = normal(3, 8).float()
CHANNELS = {"target": 0.5, "structure": "channels", "example_inputs": EXAMPLE}
UNITS = {**CHANNELS, "target": 0.4, "structure": ("channels", "heads"), "measure": "parameters"}
MESHES = ("1x2", "2x1") if torch.__version__ >= "2.8" else ()  # 2.7 cannot average with gloo
# A name, and then the model, the optimizer, the Sparsifier's options and how the model is sharded.
CASES = {
    **{name: (uneven, name, WEIGHTS, "fsdp") for name in OPTIMIZERS},
    **{way: (uneven, "SGD", WEIGHTS, way) for way in (*MESHES, "columns", "late", "tensor")},
    "2:4": (uneven, "HJProxAdam", TWO_OF_FOUR, "fsdp"),
    "2:4 across shards": (transposed, "SGD", TWO_OF_FOUR, "fsdp"),
    "channels": (convolutional, "HJProxAdam", CHANNELS, "fsdp"),
    "channels by columns": (uneven, "SGD", CHANNELS, "columns"),
    "heads": (transformer, "SGD", UNITS, "fsdp"),
    "weight_norm": (reparametrized, "SGD", WEIGHTS, "fsdp"),
    "ties": (tied, "SGD", {"target": 0.6}, "fsdp"),
    "large": (large, "SGD", WEIGHTS, "fsdp"),
    "pruned before": (half_pruned, "AdamW", WEIGHTS, "fsdp"),
}
IN_16_BITS = {
    "mixed": (uneven, "AdamW", WEIGHTS, "mixed"),
    **{f"bfloat16 {name}": (uneven, name, WEIGHTS, "bfloat16") for name in ("AdamW", "HJProxAdam")},
}
# A case, the kind of checkpoint, and the steps before it.
RESUMED = [
    *((case, way, BREAK) for case in ("AdamW", "HJProxAdam") for way in ("sharded", "flattened")),
    *((case, "sharded", 1) for case in ("Proximal", "bfloat16 AdamW", "pruned before")),
    ("AdamW", "full, from one process", BREAK),
    ("HJProxAdam", "sharded", STEPS),
    ("channels", "sharded", BREAK),
]


def shard(model, way):
    if not dist.is_initialized():
        return model
    if way in MESHES:
        sizes = tuple(map(int, way.split("x")))
        mesh = init_device_mesh("cpu", sizes, mesh_dim_names=("replicate", "shard"))
    else:
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    if way == "tensor":
        return parallelize_module(model, mesh, {"2": ColwiseParallel(), "4": RowwiseParallel()})
    options = {"mesh": mesh}
    if way == "mixed":
        options["mp_policy"] = MixedPrecisionPolicy(torch.bfloat16, torch.float32)
    if way == "columns":
        options["shard_placement_fn"] = lambda p: Shard(int(p.ndim > 1 and p.shape[1] % 2 == 0))
    fully_shard(next(m for m in model.children() if list(m.parameters())), **options)
    return fully_shard(model, **options)


def build(case, sharded=True):
    make, name, options, way = (CASES | IN_16_BITS)[case]
    torch.manual_seed(0)
    model = make().to(torch.bfloat16 if way == "bfloat16" else torch.float32)
    if sharded and way != "late":
        shard(model, way)
    optimizer = OPTIMIZERS[name](model.parameters())
    sparsify.Sparsifier(model, optimizer, steps=STEPS, **options)
    if way == "late":  # as Accelerate's prepare does it
        optimizer.param_groups[0]["params"] = list(shard(model, way).parameters())
    return model, optimizer


@functools.cache
def gain():
    """With gloo, FSDP2 in torch 2.7 sums the gradients that it should average."""
    probe = shard(mlp(1, 2), "fsdp")
    probe(torch.ones(1, 1)).sum().backward()
    return float(probe[0].bias.grad.full_tensor()[0])


def train(model, optimizer, steps, during_step=torch.enable_grad):
    """Every process takes the whole batch, so that a run can have the same bits as one alone."""
    for step in steps:
        x = normal(8, 8, seed=step).to(next(model.parameters()).dtype)
        optimizer.zero_grad()
        loss = (model(x) - x[:, :1]).square().mean()
        (loss / (gain() if isinstance(model, FSDPModule) else 1)).backward()
        with during_step():
            optimizer.step()
    return model, optimizer


def whole(model):
    tensors = model.state_dict().items()
    return {k: (v.full_tensor() if isinstance(v, DTensor) else v).clone() for k, v in tensors}


def ending(model, optimizer):
    """Ends after a validation pass, which leaves the root module's weights gathered."""
    getattr(optimizer, "finalize", list)()
    with torch.no_grad():
        model(torch.ones(1, 8, dtype=next(model.parameters()).dtype))
    getattr(optimizer, "finalize", list)()
    return whole(model)


def unbroken(case):
    return ending(*train(*build(case), range(END)))


def resumed(case, way, at, folder):
    old = train(*build(case), range(at))
    carry_with_options(
        old, new := build(case), folder / f"{case} {way} {at}", **OPTIONS.get(way, {})
    )
    return ending(*train(*new, range(at, END)))


def moved(case, from_shards):
    """Resumes a sharded run on one process, or the other way round."""
    old, new = train(*build(case, from_shards), range(BREAK)), build(case, not from_shards)
    restore(*new, checkpoint(*old, full_state_dict=True), full_state_dict=True)
    return ending(*train(*new, range(BREAK, END)))


def held(name):
    torch.manual_seed(0)
    model = shard(half_pruned(), "fsdp")
    sparsify.hold_zeros(model, optimizer := OPTIMIZERS[name](model.parameters()))
    return ending(*train(model, optimizer, range(BREAK)))


def traffic(case):
    """Returns the name and the size of each collective that the optimizer's steps made."""
    seen = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if DTensor in types:
                return NotImplemented  # so as to see what it turns into
            if "c10d" in op.namespace:
                seen.append((op.__name__, tree_leaves(args)[0].numel()))
            return op(*args, **(kwargs or {}))

    train(*build(case), range(END), Watch)
    return sorted(set(seen))


def reported():
    torch.manual_seed(0)
    model = transformer()
    model[1].linear1.weight.data[9:13] = 0
    return str(sparsify.report(shard(model, "fsdp"), EXAMPLE))


def memory_to_trace():
    """Returns the most bytes that a probe's weights took in any of its runs, and the model's."""
    model, most = transformer(depth=12), [0]
    whole = sum(p.nbytes for p in model.parameters() if p.ndim > 1)

    def measure(copy, _):
        starts = sorted((p.data_ptr(), p.nbytes) for p in copy.parameters() if p.ndim > 1)
        gaps = ((b - a, size) for (a, size), (b, _) in itertools.pairwise([*starts, (2**64, 0)]))
        most[0] = max(most[0], sum(map(min, gaps)))  # overlapping memory counts once

    model.register_forward_pre_hook(measure)
    sparsify.report(shard(model, "fsdp"), EXAMPLE)
    return most[0], whole


def stopped_early():
    train(*(run := build("HJProxAdam")), range(1))
    run[1].finalize()


def overwritten():
    """Only the first process has an entry of this layer."""
    model, _ = train(*build("AdamW"), range(END))
    model.load_state_dict(model.state_dict() | {"4.weight": torch.ones_like(model[4].weight)})


def read_by_one_process(folder):
    carry_with_options(train(*build("AdamW"), range(BREAK)), build("AdamW", False), folder / "one")


def jobs(folder):
    yield from ((case, unbroken, case) for case in CASES | IN_16_BITS)
    yield from ((each, resumed, *each, folder) for each in RESUMED)
    for name in ("AdamW", "HJProxAdam"):
        yield from (((name, "moved", way), moved, name, way) for way in (False, True))
        yield (name, "held"), held, name
    yield from (((case, "traffic"), traffic, case) for case in ("large", "2:4", "channels"))
    yield "report", reported
    yield "memory", memory_to_trace
    yield "stopped early", stopped_early
    yield "overwritten", overwritten
    yield "read by one process", read_by_one_process, folder
    yield "shrink", lambda: sparsify.shrink(shard(uneven(), "fsdp"), EXAMPLE)


def main(rank, folder):
    minute = datetime.timedelta(minutes=1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), minute, 2, rank)
    results = {}
    for name, function, *args in jobs(folder):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Sparsifier.* is off target")
            warnings.filterwarnings("error", "These stay .* does not have it")
            try:
                results[name] = function(*args)
            except (ValueError, UserWarning):
                results[name] = traceback.format_exc()
    torch.save(results, folder / f"rank{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(main, (Path(sys.argv[1]),), 2, start_method="fork")
