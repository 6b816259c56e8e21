"""What `test_distributed` starts twice: trains, and saves where each run ended."""

import datetime
import multiprocessing
import os
import signal
import sys
from pathlib import Path

import penalized_processes
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from oracles import normal
from runs import ALL_MAKERS, through_a_file
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.distributed.tensor.debug import CommDebugMode

import torch_hjprox as hj
from torch_hjprox import regularizers as R

# A penalty for each layer. Layers are sharded by rows, unevenly, and the last has too few to share.
PENALTIES = {
    "entries": (7, R.Elementwise(lambda w: w.abs().sqrt(), 0.02)),
    "rows": (5, R.GroupLasso(0.1, dim=0)),
    "columns": (5, R.GroupLasso(0.1, dim=1) + R.L1(0.02)),
    "differences": (121, R.TotalVariation(0.02, (0, 1))),
    "singular values": (5, R.NuclearNorm(0.05)),
    "one row": (1, R.L1(0.02)),
}
STEPS, BREAK = 6, 3
FORMAT_1 = Path(__file__).parent / "checkpoints/distributed_format1.pt"
"""For each optimizer, a full state dict of this model at `BREAK`, from the release of format 1."""

OPTIONS = {
    "full": {"full_state_dict": True},
    "full, from one process": dict.fromkeys(
        ["full_state_dict", "cpu_offload", "broadcast_from_rank0"], True
    ),
    "flattened": {"flatten_optimizer_state_dict": True},
    "offloaded, and not strict": {"cpu_offload": True, "strict": False},
}
ACCELERATE = ["FULL_STATE_DICT", "SHARDED_STATE_DICT"]


def build(make, wrap=lambda model: model):
    torch.manual_seed(0)
    sizes = [4, *(rows for rows, _ in PENALTIES.values())]
    layers = torch.nn.Sequential(*map(torch.nn.Linear, sizes, sizes[1:]))
    model = wrap(layers)
    optimizer = make(model.parameters(), 0.05)
    for layer, (_, penalty) in zip(layers, PENALTIES.values(), strict=True):
        optimizer.register(layer.weight, penalty)
    return model, optimizer


def train(model, optimizer, steps, share=slice(None)):
    for step in steps:
        x = normal(8, 4, seed=step).float()[share]
        optimizer.zero_grad()
        (model(x)[:, 0] - x[:, 0]).square().mean().backward()
        optimizer.step()
        with optimizer.proximal_weights(), torch.no_grad():
            model(x)
            getattr(model, "reshard", lambda: None)()


def ending(model, optimizer):
    optimizer.finalize()
    params = (p.full_tensor() if isinstance(p, DTensor) else p for p in model.parameters())
    return [*(p.detach().clone() for p in params), optimizer.penalty()]


def checkpoint(model, optimizer, **options):
    parts = get_state_dict(model, optimizer, options=StateDictOptions(**options))
    return dict(zip(("model", "optimizer"), parts, strict=True))


def restore(model, optimizer, saved, **options):
    set_model_state_dict(model, saved["model"], options=StateDictOptions(**options))
    set_optimizer_state_dict(
        model, optimizer, saved["optimizer"], options=StateDictOptions(**options)
    )


def carry_with_options(old, new, path, **options):
    """Takes a run from one model and optimizer to another, through a checkpoint."""
    if options.get("full_state_dict"):
        saved = through_a_file(checkpoint(*old, **options))
    else:
        dcp.save(checkpoint(*old, **options), checkpoint_id=path)
        dcp.load(saved := checkpoint(*new, **options), checkpoint_id=path)
    restore(*new, saved, **options)


def carry_with_accelerate(old, new, path, kind):
    """An Accelerator will not shard on a CPU, so this calls what its save and load call."""
    import accelerate
    from accelerate import utils

    accelerator = accelerate.Accelerator(cpu=True)
    plugin = accelerate.FullyShardedDataParallelPlugin(fsdp_version=2, state_dict_type=kind)
    set_model_state_dict(new[0], checkpoint(*old)["model"])
    utils.save_fsdp_optimizer(plugin, accelerator, old[1], old[0], path)
    utils.load_fsdp_optimizer(plugin, accelerator, new[1], new[0], path)


def other_checkpoints(cls, wrap, folder, share):
    """Yields a name, and a model and an optimizer that have resumed in some other way."""
    make = ALL_MAKERS[cls]
    train(*(old := build(make, wrap)), range(BREAK), share)
    for name, options in OPTIONS.items():
        carry_with_options(old, new := build(make, wrap), folder / name, **options)
        yield name, new
    for kind in ACCELERATE:
        carry_with_accelerate(old, new := build(make, wrap), folder / kind, kind)
        yield kind, new

    if cls is hj.Proximal:  # it came after format 1
        return
    released = torch.load(FORMAT_1, weights_only=True)[cls.__name__]
    dcp.save(released, checkpoint_id=folder / "format 1")
    dcp.load(saved := checkpoint(*(new := build(make, wrap))), checkpoint_id=folder / "format 1")
    restore(*new, saved)
    yield "format 1, sharded", new
    new = build(make, wrap)
    set_model_state_dict(new[0], released["model"], options=StateDictOptions(full_state_dict=True))
    set_optimizer_state_dict(*new, released["optimizer"])
    yield "format 1, full", new


def penalized_runs(make, wrap, path, share):
    """Returns the endings of a run under `penalize`, and of one that resumed from it."""
    train(*(old := penalized_processes.build(make, wrap)), range(BREAK), share)
    carry_with_options(old, new := penalized_processes.build(make, wrap), path)
    for run in (old, new):
        train(*run, range(BREAK, STEPS), share)
    return ending(*old), ending(*new)


def collectives_in_a_step(make, shard):
    model = shard(torch.nn.Linear(4, 6))
    optimizer = make(model.parameters(), 0.05, regularizer=R.MCP(0.1))
    counts = []
    for penalty in (None, R.GroupLasso(0.1, dim=1)):
        if penalty:
            optimizer.register(model.weight, penalty)
        model(torch.ones(2, 4)).sum().backward()
        with CommDebugMode() as watch:
            optimizer.step()
        counts.append(watch.get_total_counts())
    return counts


def in_16_bits(wrap=lambda model: model, share=slice(None)):
    """Under `Proximal`, the base then steps float32 copies in the parameters' place."""
    torch.manual_seed(0)
    model = wrap(torch.nn.Linear(4, 5, dtype=torch.bfloat16))
    optimizer = hj.Proximal(torch.optim.SGD(model.parameters(), 0.1, 0.9), regularizer=R.L1(0.3))
    for step in range(STEPS):
        optimizer.zero_grad()
        model(normal(8, 4, seed=step).bfloat16()[share]).square().mean().backward()
        optimizer.step()
    return ending(model, optimizer)


def sharding(mesh):
    """Returns `fully_shard`, made to average gradients. With gloo, that of torch 2.7 sums them."""
    probe = fully_shard(torch.nn.Linear(1, 2), mesh=mesh)
    probe(torch.ones(1, 1)).sum().backward()
    gain = probe.bias.grad.full_tensor()[0]

    def divide_gradient(module, inputs, output):
        if output.requires_grad:
            output.register_hook(lambda grad: grad / gain)

    def shard(model):
        model.register_forward_hook(divide_gradient)
        return fully_shard(model, mesh=mesh)

    return shard


def run_phase(phase, rank, folder):
    # Accelerate reads these, which a launcher would set.
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1")
    minute = datetime.timedelta(minutes=1)
    dist.init_process_group("gloo", (folder / phase).as_uri(), minute, 2, rank)
    mesh, results = init_device_mesh("cpu", (2,)), {}
    share = slice(rank, None, 2)
    engines = {"ddp": torch.nn.parallel.DistributedDataParallel, "fsdp": sharding(mesh)}
    for cls, make in ALL_MAKERS.items():
        for engine, wrap in engines.items():
            name, (model, optimizer) = f"{cls.__name__} {engine}", build(make, wrap)
            torch.manual_seed(rank)
            if phase == "killed":
                if cls is not hj.Proximal:  # whose base, torch's Adam, would count that step
                    checkpoint(model, optimizer)  # on a new optimizer, this takes the hidden step
                train(model, optimizer, range(BREAK), share)
                dcp.save(checkpoint(model, optimizer), checkpoint_id=folder / name)
                continue
            train(model, optimizer, range(STEPS), share)
            results[name] = ending(model, optimizer)

            model, optimizer = build(make, wrap)
            dcp.load(saved := checkpoint(model, optimizer), checkpoint_id=folder / name)
            restore(model, optimizer, saved)
            train(model, optimizer, range(BREAK, STEPS), share)
            results[f"{name} resumed"] = ending(model, optimizer)
            results[f"{name} penalized"] = penalized_runs(make, wrap, folder / f"{name} 2", share)
        if phase != "killed":
            results[f"{cls.__name__} collectives"] = collectives_in_a_step(make, engines["fsdp"])
            for name, run in other_checkpoints(cls, engines["fsdp"], folder / cls.__name__, share):
                train(*run, range(BREAK, STEPS), share)
                results[f"{cls.__name__} {name}"] = ending(*run)
    for engine, wrap in engines.items() if phase != "killed" else ():
        results[f"16 bits {engine}"] = in_16_bits(wrap, share)
    dist.barrier()
    if phase == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    torch.save(results, folder / f"rank{rank}.pt")
    dist.destroy_process_group()


def main(folder, rank):
    """A fork is killed, which saves importing torch again.

    It takes the other rank, so that each rank resumes with other addresses and other hashes.
    """
    fork = multiprocessing.get_context("fork")
    killed = fork.Process(target=run_phase, args=("killed", 1 - rank, folder))
    killed.start()
    killed.join()
    assert killed.exitcode == -signal.SIGKILL
    run_phase("resumed", rank, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
