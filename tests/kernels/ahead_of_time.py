"""Compiles every kernel for some GPUs, and prints a line of JSON about each. It needs no GPU.

Launches go through Triton as they would on a GPU, up to the point of loading the binary. The
arguments are compute capabilities, such as 80, and the names of cases, if not all are wanted.
"""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import loops
import steps
import torch
import triton
from triton._C.libtriton import ir
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_hjprox import regularizers as R
from torch_hjprox._kernels import softmax_sums
from torch_hjprox._kernels.triton import runtime as cuda


def cases():
    """Yields names, each with a function that launches some kernels."""

    def step(name, form=torch.Tensor.float, **changes):
        return lambda: steps.run(steps.build(name, form, **changes), 1)

    def embedding():
        weights = torch.empty(50257, 768, requires_grad=True)  # its memory is never touched
        weights.grad = torch.empty_like(weights)
        steps.run(steps.plain_sgd([weights], 0.1, regularizer=R.GroupLasso(1.0, dim=1)), 1)

    for name in steps.STEPS:
        yield name, step(name)
    for name in steps.SAMPLED:
        yield name, lambda name=name: steps.run(steps.build_sampled(name), 1)
    yield "embedding", embedding
    yield "long columns", step("aligned columns", shapes=[(2000, 36)])
    yield "aligned rows", step("rows", shapes=[(5, 300), (1, 40000)])
    yield "float64", step("short table", torch.Tensor.double)
    yield "misaligned", step("short table", steps.offset)
    yield "loops", lambda: loops.run(40)
    yield "loops in groups", lambda: [loops.normalize(torch.ones(40, 36), dim) for dim in (0, 1)]
    scores, points = torch.zeros(2, 9).double(), torch.zeros(2, 9, 16)
    yield "softmax", lambda: [softmax_sums(scores, p) for p in (points, points[..., :1].double())]


def warp_shape(layouts):
    """The groups, and the entries of each, that a warp takes in a kernel's first load of a tile."""
    if not (load := re.search(r"tt\.load .*tensor<\d+x\d+x!tt\.ptr<f32>, (#\w+)>", layouts)):
        return None
    sides = re.search(rf"{load[1]} = .*?Thread = (\[.*?]), threadsPerWarp = (\[.*?])", layouts)
    return [a * b for a, b in zip(*map(json.loads, sides.groups()), strict=True)]


def resources(binary):
    """NVIDIA's report of the registers and the memory that a binary needs."""
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(binary)
        report = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
    return {name: int(size) for name, size in re.findall(r"([A-Z]+):(\d+)", report)}


def describe(kernel):
    """What matters in a compiled kernel."""
    used = resources(kernel.asm["cubin"])
    ptx, layouts = kernel.asm["ptx"], kernel.asm["ttgir"]
    return {
        "kernel": kernel.name,
        "target": int(re.search(r"\.target sm_(\d+)", ptx)[1]),
        "registers": used["REG"],
        "spilled": used["STACK"] + used["LOCAL"],
        "vector loads": len(re.findall(r"ld\.global\.v[24]\.", ptx)),
        "vector stores": len(re.findall(r"st\.global\.v[24]\.", ptx)),
        "warp": warp_shape(layouts),
        "shuffled tiles": len(re.findall(r"convert_layout .*: tensor<\S*xf32", layouts)),
        "barriers": ptx.count("bar.sync"),
        "inexact": sorted(set(re.findall(r"\S*\.(?:approx|full)\S*|atom\.\S*", ptx))),
    }


@contextlib.contextmanager
def translating_once():
    """Shares a kernel's first IR between targets. Triton is slow to make it from the Python."""
    translate = ASTSource.make_ir

    def make_ir(source, *args):
        path, context = Path(folder, f"{source.hash()}.ttir"), args[-1]
        if not path.exists():
            path.write_text(str(module := translate(source, *args)))
            return module
        module = ir.parse_mlir_module(str(path), context)
        module.context = context
        return module

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(ASTSource, "make_ir", make_ir):
        yield


def compile_all(capabilities, only):
    """Compiles what each case launches. Nothing runs, so the cases' results mean nothing."""
    driver = mock.Mock()
    driver.get_current_target = lambda: GPUTarget("cuda", driver.get_current_device(), 32)
    triton.runtime.driver.set_active(driver)
    run, seen = triton.JITFunction.run, set()

    def compile_only(function, *args, grid, warmup, **kwargs):
        for capability in capabilities:
            driver.get_current_device.return_value = capability  # each is a device of its own
            kernel = run(function, *args, grid=grid, warmup=True, **kwargs)
            if (name, kernel) not in seen:
                seen.add((name, kernel))
                print(json.dumps({"case": name, "blocks": grid[0], **describe(kernel)}), flush=True)

    compiling_only = mock.patch.object(triton.JITFunction, "run", compile_only)
    with steps.as_on_a_gpu(), translating_once(), compiling_only:
        for name, case in cases():
            if not only or name in only:
                case()
            assert not cuda.compiler.failed


if __name__ == "__main__":
    words = sys.argv[1:]
    compile_all([int(w) for w in words if w.isdigit()], [w for w in words if not w.isdigit()])
