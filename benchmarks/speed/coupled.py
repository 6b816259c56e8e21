"""Penalties that couple entries: overlapping groups and differences."""

import functools
import math
import warnings
from statistics import median

import torch
from copt.tv_prox import prox_tv1d

import torch_hjprox as hj
from torch_hjprox import regularizers as R

from ..measure import bytes_in_use, error, peak_bytes, ratio, table, timings
from .steps import Stepper, our_sgd, weights

COUPLED = {
    "a chain of overlapping groups": lambda n: overlapping(torch.arange(n).unfold(0, 10, 5)),
    "randomly overlapping groups": lambda n: overlapping(
        torch.cat([torch.randperm(n), torch.randperm(n)]).view(-1, 10)
    ),
    "2-D total variation": lambda n: R.TotalVariation(1e-3, (0, 1)),
    "2-D isotropic total variation": lambda n: R.TotalVariation(1e-3, (0, 1), isotropic=True),
}


def overlapping(groups):
    return R.OverlappingGroupLasso(1e-3, groups)


def training(options):
    sizes = (40_000,) if options.quick else (10**6, 10**7)

    def cells(make, size):
        def start():
            jobs.append(step := our_sgd([weights(shape)], make(size)))
            step(), step()

        shape, jobs, before = (size // 1000, 1000), [], bytes_in_use()
        peak = peak_bytes(start)
        mine, peer = timings([*jobs, Stepper(torch.optim.Adam([weights(shape)]))], rounds=7)
        return ratio(mine, peer), f"{1e9 * median(mine) / size:.1f}", round((peak - before) / size)

    def rows():
        for name, make in COUPLED.items():
            our_sgd([weights((40, 1000))], make(40_000))()  # so that compiling is not counted
            columns = zip(*(cells(make, size) for size in sizes), strict=True)
            yield name, *(", ".join(map(str, column)) for column in columns)

    title = f"penalty, at {' and '.join(f'{size:,}' for size in sizes)} weights"
    table([title, "Adam steps", "ns per weight", "peak bytes per weight"], rows())


def chains(options):
    """`prox` of total variation on a vector, in float64, as copt's sums need."""
    sizes, rounds = ((1000, 10_000), 1) if options.quick else ((10**6, 10**7), 5)

    def steps_in_noise(size):
        return torch.randn(size // 100).repeat_interleave(100).double() + torch.randn(size)

    def parabola(size):  # the worst case for methods that go back over their input
        return torch.linspace(-1, 1, size, dtype=torch.float64).square()

    def plain(w):
        return (w[1:] - w[:-1]).abs().sum()

    def cells(signal, make, size):
        x = signal(size)
        ours = functools.partial(hj.prox, make(x), x, 1.0)
        theirs = functools.partial(prox_tv1d, x.cpu().numpy(), 1.0)
        distance = error(ours().cpu(), torch.from_numpy(theirs()), x.cpu())
        before, peak = bytes_in_use(), peak_bytes(ours)
        mine, peer = timings([ours, theirs], rounds, warm=False)
        each = f"{1e9 * median(mine) / size:.1f}", round((peak - before) / size)
        return f"{size:,}", ratio(mine, peer), *each, f"{distance:.0e}"

    def rows():
        for name, signal, make, chosen in (
            ("steps in noise", steps_in_noise, lambda x: R.TotalVariation(1.0), sizes),
            ("a parabola", parabola, lambda x: R.TotalVariation(1.0), sizes),
            ("steps, a function traced once", steps_in_noise, lambda x: R.trace(plain, x), sizes),
            ("steps, a function traced each time", steps_in_noise, lambda x: plain, sizes[:1]),
        ):
            yield from ((name, *cells(signal, make, size)) for size in chosen)

    header = ["1-D total variation", "entries", "over copt", "ns per entry", "peak bytes per entry"]
    table([*header, "distance from copt"], rows())


def differences(options):
    """`prox` of first and second differences plus L1, on a volume. No peer takes it."""
    shapes, rounds = ([(4, 4, 4)], 1) if options.quick else ([(16, 32, 32), (160, 32, 32)], 3)

    def ball(shape):
        i, j, k = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
        return 2 * (1 - i * i - j * j - k * k).relu() + (j > 0.3) + 0.3 * torch.randn(shape)

    def row(name, signal, first, second, weight, shape):
        penalty = R.TotalVariation(weight, first) + R.TotalVariation(weight, second, order=2)
        job = functools.partial(hj.prox, penalty + R.L1(weight / 2), signal(shape), 1.0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hj.InaccurateProxWarning)
            start, *times = timings([job], 1 + rounds, warm=False)[0]
            before, peak = bytes_in_use(), peak_bytes(job)
        spread = f"{median(times):.2f} ({min(times):.2f}\N{EN DASH}{max(times):.2f})"
        memory = round((peak - before) / math.prod(shape))
        return name, " × ".join(map(str, shape)), spread, f"{start:.2f}", memory, len(caught)

    every = (0, 1, 2)
    cases = [
        *(("noise; both along one axis", torch.randn, 2, 2, 0.5, shape) for shape in shapes),
        ("noise; along an axis each", torch.randn, 1, 2, 0.5, shapes[0]),
        ("noise; both along two axes", torch.randn, (1, 2), (1, 2), 0.3, shapes[0]),
        ("noise; both along every axis", torch.randn, every, every, 0.1, shapes[0]),
        ("a noisy ball; both along every axis", ball, every, every, 0.1, shapes[0]),
    ]
    rows = (row(*case) for case in cases[: 1 if options.quick else None])
    header = ["first and second differences, and L1", "shape", "seconds", "first call"]
    table([*header, "peak bytes per entry", "warnings"], rows)
