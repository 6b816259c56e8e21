"""What `test_distributed` starts under torchrun: trains, and saves where each run ended."""

import os
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from oracles import normal
from runs import MAKERS
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.distributed.tensor.debug import CommDebugMode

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


def checkpoint(model, optimizer):
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))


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


def main(folder, phase):
    dist.init_process_group("gloo")
    rank, mesh, results = dist.get_rank(), init_device_mesh("cpu", (2,)), {}
    share = slice(rank, None, 2)
    engines = {
        "ddp": torch.nn.parallel.DistributedDataParallel,
        "fsdp": lambda model: fully_shard(model, mesh=mesh),
    }
    for cls, make in MAKERS.items():
        for engine, wrap in engines.items():
            name, (model, optimizer) = f"{cls.__name__} {engine}", build(make, wrap)
            torch.manual_seed(rank)
            if phase == "killed":
                checkpoint(model, optimizer)  # on a new optimizer, this takes the hidden step
                train(model, optimizer, range(BREAK), share)
                dcp.save(checkpoint(model, optimizer), checkpoint_id=folder / name)
                continue
            train(model, optimizer, range(STEPS), share)
            results[name] = ending(model, optimizer)

            model, optimizer = build(make, wrap)
            dcp.load(saved := checkpoint(model, optimizer), checkpoint_id=folder / name)
            set_state_dict(
                model,
                optimizer,
                model_state_dict=saved["model"],
                optim_state_dict=saved["optimizer"],
            )
            train(model, optimizer, range(BREAK, STEPS), share)
            results[f"{name} resumed"] = ending(model, optimizer)
        if phase != "killed":
            results[f"{cls.__name__} collectives"] = collectives_in_a_step(make, engines["fsdp"])
    dist.barrier()
    if phase == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    torch.save(results, folder / f"rank{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
