"""The cost of a training step, as a ratio to a peer in the same run. Penalties are values only."""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

import torch
from torch.nn.functional import softshrink

import torch_hjprox as hj
from torch_hjprox import regularizers as R

from .measure import seconds, table


def weights(shape):
    w = torch.nn.Parameter(0.1 * torch.randn(shape))
    w.grad = 0.01 * torch.randn(shape)
    return w


def stepper(optimizer, after=None):
    """A step with a learning rate that is new each time."""
    (group,) = optimizer.param_groups

    def step():
        group["lr"] *= 0.999
        optimizer.step()
        if after is not None:
            with torch.no_grad():
                after(group["params"][0], group["lr"])

    return step


def ours(shape, penalty):
    options = {"regularizer": penalty, "sampler": hj.AdaptiveSampler()}
    return stepper(hj.HJProxSGD([weights(shape)], 0.01, 0.9, **options))


def sgd_then(shape, shrink):
    return stepper(torch.optim.SGD([weights(shape)], 0.01, 0.9), shrink)


def soft(w, lr):
    w.copy_(softshrink(w, 1e-2 * lr))


def shrink_rows(w, lr):
    w.mul_((1 - 1e-2 * lr / w.norm(dim=1, keepdim=True)).clamp_(min=0))


def chain(size):
    return R.OverlappingGroupLasso(1e-3, torch.arange(size).unfold(0, 10, 5))


def scattered(size):
    """Each entry is in two groups of ten, chosen at random."""
    groups = torch.cat([torch.randperm(size), torch.randperm(size)]).view(-1, 10)
    return R.OverlappingGroupLasso(1e-3, groups)


COUPLED = {
    "a chain of overlapping groups": chain,
    "randomly overlapping groups": scattered,
    "2-D total variation": lambda size: R.TotalVariation(1e-3, (0, 1)),
    "2-D isotropic total variation": lambda size: R.TotalVariation(1e-3, (0, 1), isotropic=True),
}


def separable_rows(scale):
    shape = (4000 // scale, 1000)
    functions = {
        "abs(w)": R.Elementwise(lambda w: w.abs(), 1e-3),
        "MCP": R.MCP(1e-3),
        "sqrt(abs(w))": R.Lq(1e-3),
    }
    for name, penalty in functions.items():
        mine, peer = seconds([ours(shape, penalty), sgd_then(shape, soft)])
        yield (
            name,
            f"{shape[0] * 1000:,}",
            "SGD with momentum, then softshrink",
            f"{mine / peer:.2f}",
        )
    mine, peer = seconds([ours(shape, R.GroupLasso(1e-3, dim=0)), sgd_then(shape, shrink_rows)])
    yield (
        "row groups",
        f"{shape[0] * 1000:,}",
        "the same, then a group shrink",
        f"{mine / peer:.2f}",
    )
    small = (10, 784)
    mine, peer = seconds([ours(small, functions["abs(w)"]), sgd_then(small, soft)], calls=50)
    yield "abs(w)", "7,840", "SGD with momentum, then softshrink", f"{mine / peer:.2f}"


def coupled_rows(scale):
    for name, make in COUPLED.items():
        cells = []
        for size in (10**6 // scale, 10**7 // scale):
            shape = (size // 1000, 1000)
            adam = stepper(torch.optim.Adam([weights(shape)]))
            mine, peer = seconds([ours(shape, make(size)), adam], rounds=7)
            cells += [f"{mine / peer:.1f}", f"{1e9 * mine / size:.0f}"]
            cells.append(in_new_process(f"peak_bytes({name!r}, {size})"))
        yield name, *cells


def peak_bytes(name, size):
    """How far building a penalty and taking steps raises the peak memory, per weight."""
    ours((40, 1000), COUPLED[name](40_000))()
    before = peak_so_far()
    step = ours((size // 1000, 1000), COUPLED[name](size))
    for _ in range(3):
        step()
    return round((peak_so_far() - before) / size)


def peak_so_far():
    """In bytes, on Linux. The figure from getrusage would include the parent process's peak."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def first_step():
    """From registering a new function to the end of the first step, with nothing cached."""
    optimizer = hj.HJProxSGD([w := weights((1000, 1000))], 0.01, 0.9)
    start = time.perf_counter()
    optimizer.register(w, R.Elementwise(lambda w: w.abs().sqrt(), 1e-3))
    optimizer.step()
    return f"{time.perf_counter() - start:.1f}"


def in_new_process(call):
    script = f"from benchmarks.speed import *; print({call})"
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["separable", "coupled"], help="default: both")
    parser.add_argument("--quick", action="store_true", help="a twentieth of the sizes")
    args = parser.parse_args(argv)
    scale = 20 if args.quick else 1
    torch.manual_seed(0)
    if args.part != "coupled":
        table(["penalty", "weights", "beside", "time ratio"], separable_rows(scale))
        print(f"A first step takes {in_new_process('first_step()')} s.\n")
    if args.part != "separable":
        sizes = (f"{10**6 // scale:,}", f"{10**7 // scale:,}")
        columns = ("Adam steps", "ns per weight", "peak bytes per weight")
        table(["penalty", *(f"{c} at {n}" for n in sizes for c in columns)], coupled_rows(scale))


if __name__ == "__main__":
    main()
