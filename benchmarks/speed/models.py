"""Steps on whole models: beside fused AdamW, and by `penalize` beside `register`."""

import weakref

import torch
import torchvision
from torch.nn.utils import parameters_to_vector

import torch_hjprox as hj
from torch_hjprox import regularizers as R

from ..measure import bytes_in_use, peak_bytes, ratios, seconds, table
from .steps import Stepper, fused_adamw, soft, weights

OPTIMIZERS = {
    "HJProxSGD": lambda params: hj.HJProxSGD(params, 0.01, 0.9),
    "HJProxAdam": hj.HJProxAdam,
}
LOOPS = {
    "a loop": lambda model: 1e-4 * sum(p.abs().sum() for p in model.parameters()),
    "one vector": lambda model: 1e-4 * parameters_to_vector(model.parameters()).abs().sum(),
}
REGISTERED = {"a plain function": lambda p: 1e-4 * p.abs().sum(), "R.L1": R.L1(1e-4)}


def small_network():
    return torch.nn.Sequential(*map(torch.nn.Linear, [784, 256, 256], [256, 256, 10]))


def compare(options):
    networks = {"an MLP": small_network}
    if not options.quick:
        networks["ResNet-18"] = torchvision.models.resnet18

    def step_of(network, make, loop=None, each=None):
        model = network()
        for p in model.parameters():
            p.grad = 0.01 * torch.randn_like(p)
        optimizer = make(model.parameters())
        if loop is None:
            optimizer.register(model.parameters(), each)
        else:
            optimizer.penalize(lambda: loop(model))
        return optimizer.step

    def rows():
        for network_name, network in networks.items():
            for name, make in list(OPTIMIZERS.items())[: 1 if options.quick else None]:
                jobs = [step_of(network, make, each=each) for each in REGISTERED.values()]
                jobs += [step_of(network, make, loop) for loop in LOOPS.values()]
                times = seconds(jobs, 1 if options.quick else 31)
                peers, ours = times[: len(REGISTERED)], times[len(REGISTERED) :]
                for spelling, time in zip(LOOPS, ours, strict=True):
                    yield network_name, name, spelling, *(f"{time / peer:.2f}" for peer in peers)

    beside = (f"beside register with {name}" for name in REGISTERED)
    table(["model", "optimizer", "L1 by penalize, as", *beside], rows())


def l1(w):
    return 1e-3 * w.abs().sum()


def registered(penalty, make=lambda params: hj.HJProxAdam(params, weight_decay=0.01)):
    """Makes steps with a penalty on every weight of two or more dimensions."""

    def step_of(params):
        optimizer = make(params)
        optimizer.register([p for p in params if p.ndim > 1], penalty)
        return Stepper(optimizer)

    return step_of


def penalized(params):
    optimizer = hj.HJProxAdam(params, weight_decay=0.01)
    optimizer.penalize(lambda: 1e-3 * sum(p.abs().sum() for p in params if p.ndim > 1))
    return Stepper(optimizer)


def ramping(params):
    """A `Sparsifier` whose ramp outlasts the timing."""
    step, model = Stepper(hj.HJProxAdam(params, weight_decay=0.01)), torch.nn.ParameterList(params)
    sparsifier = hj.sparsify.Sparsifier(model, step.optimizer, target=0.9, steps=200)
    weakref.finalize(step, sparsifier.remove)  # or it would warn of an unfinished run
    return step


def wrapped(params):
    return hj.Proximal(torch.optim.AdamW(params, fused=True))


STEPS = {
    "no penalty": lambda params: Stepper(hj.HJProxAdam(params, weight_decay=0.01)),
    "L1 as a plain function": registered(l1),
    "sqrt(abs(w))": registered(lambda w: 1e-3 * w.abs().sqrt().sum()),
    "row or filter groups": registered(R.GroupLasso(1e-3, dim=0)),
    "a Sparsifier during its ramp": ramping,
    "L1 by penalize": penalized,
    "L1 by Proximal(fused AdamW)": registered(l1, wrapped),
}


def mobilenet_shapes():
    with torch.device("meta"):
        return [tuple(p.shape) for p in torchvision.models.mobilenet_v2().parameters()]


def miniature(shapes):
    """Shapes that differ just as these do, but so small that a step's time is Python's."""
    sizes = sorted({size for shape in shapes for size in shape})
    return [tuple(1 + sizes.index(size) for size in shape) for shape in shapes]


def tensors(shapes):
    return [weights(shape) for shape in shapes]


def _chosen_steps(options):
    return dict(list(STEPS.items())[1:2]) if options.quick else STEPS


def whole(options):
    """`HJProxAdam` over fused AdamW with no penalty, and the time that a tensor costs in Python."""
    steps, rounds, mobilenet = _chosen_steps(options), 2 if options.quick else 31, [(4, 4), (4,)]
    if not options.quick:
        mobilenet = mobilenet_shapes()
    models = {"eight 1024 × 1024": [(16, 16) if options.quick else (1024, 1024)] * 8}
    models["MobileNetV2"] = mobilenet

    def rows():
        for name, make in steps.items():
            cells = [
                ratios([make(tensors(shapes))], fused_adamw(tensors(shapes)), rounds, calls=2)[0]
                for shapes in models.values()
            ]
            small = miniature(mobilenet)
            times = seconds([each(tensors(small)) for each in (make, fused_adamw)], rounds, calls=2)
            yield name, *cells, *(f"{1e6 * time / len(small):.1f}" for time in times)

    over = (f"{name}, over fused AdamW" for name in models)
    table(["HJProxAdam with", *over, "µs a tensor, in miniature", "fused AdamW's"], rows())

    penalties = dict(list(REGISTERED.items())[: 1 if options.quick else None])
    jobs = [
        registered(p, OPTIMIZERS["HJProxSGD"])(tensors([(10, 784)])) for p in penalties.values()
    ]
    cells = ratios(jobs, soft(tensors([(10, 784)])), rounds, calls=20)
    header = ["HJProxSGD on 7,840 weights, with L1 as", "over SGD and softshrink"]
    table(header, zip(penalties, cells, strict=True))


def growth(options):
    """Time and memory for each weight, on ten times as many tensors."""
    shape, counts = (
        (16, 16) if options.quick else (512, 512),
        (2, 20) if options.quick else (16, 160),
    )

    def start(make, count):
        jobs, before = [], bytes_in_use()

        def first_steps():
            jobs.append(step := make(tensors([shape] * count)))
            step(), step()

        used = peak_bytes(first_steps) - before
        return jobs[0], f"{used / (count * shape[0] * shape[1]):.1f}"

    def rows():
        for name, make in {**_chosen_steps(options), "fused AdamW": fused_adamw}.items():
            make(tensors([shape]))()  # so that compiling is not counted
            (small, large), memory = zip(*(start(make, count) for count in counts), strict=True)
            yield name, *ratios([large], small, 2 if options.quick else 7), *memory

    peaks = (f"peak bytes a weight, on {count}" for count in counts)
    table(["step", "time on {1} tensors, over that on {0}".format(*counts), *peaks], rows())
