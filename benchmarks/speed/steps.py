"""Training steps, in float32, with a learning rate that is new each time."""

import subprocess
import sys
import time

import torch
import torchvision
from torch.nn.functional import cross_entropy, softshrink
from torchao.prototype.pat.optim import PruneOptimizer

import torch_hjprox as hj
from torch_hjprox import regularizers as R

from ..measure import bytes_in_use, peak_bytes, ratio, seconds, table, timings

ENTRYWISE = {
    "abs(w)": lambda: R.Elementwise(lambda w: w.abs(), 1e-3),
    "abs(w), as a plain function": lambda: lambda w: 1e-3 * w.abs().sum(),
    "MCP": lambda: R.MCP(1e-3),
    "sqrt(abs(w))": lambda: R.Lq(1e-3),
}
GROUPS = {"rows": lambda: R.GroupLasso(1e-3, dim=0), "columns": lambda: R.GroupLasso(1e-3, dim=1)}


def weights(shape):
    w = torch.nn.Parameter(0.1 * torch.randn(shape))
    w.grad = 0.01 * torch.randn(shape)
    return w


class Stepper:
    """Takes a step when it is called, and then does ``after`` to the weights."""

    def __init__(self, optimizer, after=None):
        self.optimizer, self._after = optimizer, after
        (self._group,) = optimizer.param_groups

    def __call__(self):
        self._group["lr"] *= 0.999
        self.optimizer.step()
        if self._after is not None:
            with torch.no_grad():
                self._after(self._group["params"][0], self._group["lr"])


def our_sgd(params, penalty):
    return Stepper(
        hj.HJProxSGD(params, 0.01, 0.9, regularizer=penalty, sampler=hj.AdaptiveSampler())
    )


def our_adam(params, penalty):
    options = {"regularizer": penalty, "sampler": hj.AdaptiveSampler()}
    return Stepper(hj.HJProxAdam(params, weight_decay=0.01, **options))


def sgd(params, after=None):
    return Stepper(torch.optim.SGD(params, 0.01, 0.9), after)


def adamw(params):
    return Stepper(torch.optim.AdamW(params))


def fused_adamw(params):
    return Stepper(torch.optim.AdamW(params, fused=True))


def soft(params):
    return sgd(params, lambda w, lr: w.copy_(softshrink(w, 1e-2 * lr)))


def shrinking(across):
    def shrink(w, lr):
        # Down the columns, norm() is far slower than this.
        norms = w.norm(dim=1, keepdim=True) if across else w.square().sum(0).sqrt()
        w.mul_((1 - 1e-2 * lr / norms).clamp_(min=0))

    return lambda params: sgd(params, shrink)


def pat(params):
    group = {"params": params, "prox_type": "ProxLasso", "group_type": "ElemGrouper"}
    return Stepper(PruneOptimizer(torch.optim.SGD([group], 0.01, 0.9), reg_lambda=1e-3))


def extra_memory(make, shape):
    """The peak in a step, beyond the weights, gradient and state, as a share of the weights."""
    w = weights(shape)
    before, step = bytes_in_use(), make([w])
    step()
    state = step.optimizer.state[w].values()
    kept = sum(value.nbytes for value in state if isinstance(value, torch.Tensor))
    return f"{max(0, peak_bytes(step) - before - kept) / w.nbytes:.0%}"


def separable(options):
    large, small = (50 if options.quick else 4000, 1000), (10, 784)
    rounds = 1 if options.quick else 31
    adams = {"AdamW": adamw, "fused AdamW": fused_adamw}

    def row(work, ours, penalty, shape, peers):
        makers = [lambda params: ours(params, penalty()), *peers.values()]
        calls = 1 if shape is large else 20
        mine, *theirs = timings([make([weights(shape)]) for make in makers], rounds, calls)
        weighed = shape is large and (not options.quick or work == "rows")
        memory = [extra_memory(make, shape) if weighed else "" for make in makers]
        for name, peer, used in zip(peers, theirs, memory[1:], strict=True):
            yield work, f"{shape[0] * shape[1]:,}", name, ratio(mine, peer), memory[0], used

    def rows():
        for name, penalty in ENTRYWISE.items():
            yield from row(name, our_sgd, penalty, large, {"SGD, softshrink": soft, "pat": pat})
        for name, penalty in ENTRYWISE.items():
            yield from row(f"{name}, Adam", our_adam, penalty, large, adams)
        for across, (name, penalty) in zip((1, 0), GROUPS.items(), strict=True):
            yield from row(name, our_sgd, penalty, large, {"SGD, group shrink": shrinking(across)})
            yield from row(f"{name}, Adam", our_adam, penalty, large, adams)
        for name, penalty in ENTRYWISE.items():
            yield from row(name, our_sgd, penalty, small, {"SGD, softshrink": soft})

    table(
        ["penalty", "weights", "beside", "time ratio (quartiles)", "extra memory", "the peer's"],
        rows(),
    )
    if not options.quick:
        script = f"from {__name__} import first_step; first_step({options.device!r})"
        subprocess.run([sys.executable, "-c", script], check=True)


def first_step(device):
    """From registering a new function to the end of the first step, with nothing cached."""
    with torch.device(device):
        optimizer = hj.HJProxSGD([w := weights((1000, 1000))], 0.01, 0.9)
    start = time.perf_counter()
    optimizer.register(w, R.Elementwise(lambda w: w.abs().sqrt(), 1e-3))
    optimizer.step()
    print(f"A first step takes {time.perf_counter() - start:.1f} s.\n")


def network(options):
    batch, side, rounds = (2, 32, 1) if options.quick else (32, 64, 21)
    x = torch.randn(batch, 3, side, side)
    penalties = {**ENTRYWISE, "filters": GROUPS["rows"]}

    def trainer(make, *penalty):
        model = torchvision.models.resnet18()
        step = make(model.parameters(), *penalty)

        def train():
            model.zero_grad()
            cross_entropy(model(x), torch.randint(1000, (batch,))).backward()
            step()

        return train

    names = list(penalties)[:1] if options.quick else list(penalties)
    jobs = [trainer(sgd), *(trainer(our_sgd, penalties[name]()) for name in names)]
    peer, *ours = seconds(jobs, rounds)
    header = [f"ResNet-18, {batch} images of side {side}", "a whole step, beside plain SGD's"]
    table(header, ((name, f"{mine / peer:.2f}") for name, mine in zip(names, ours, strict=True)))


def scaling(options):
    sizes = (50_000, 100_000) if options.quick else (4_000_000, 40_000_000)

    def rows():
        for name, penalty in {**ENTRYWISE, **GROUPS, "SGD, softshrink": None}.items():
            if "plain" not in name:
                params = [[weights((size // 1000, 1000))] for size in sizes]
                times = seconds([our_sgd(p, penalty()) if penalty else soft(p) for p in params])
                yield name, f"{times[1] / sizes[1] / (times[0] / sizes[0]):.2f}"

    table(["step", "time per weight at {1:,}, over that at {0:,}".format(*sizes)], rows())
