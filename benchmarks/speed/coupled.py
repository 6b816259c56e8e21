"""Penalties that couple entries: overlapping groups and differences."""

import torch

from torch_hjprox import regularizers as R

from ..measure import bytes_in_use, peak_bytes, seconds, table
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
        mine, peer = seconds([*jobs, Stepper(torch.optim.Adam([weights(shape)]))], rounds=7)
        return f"{mine / peer:.1f}", f"{1e9 * mine / size:.0f}", round((peak - before) / size)

    def rows():
        for name, make in COUPLED.items():
            our_sgd([weights((40, 1000))], make(40_000))()  # so that compiling is not counted
            columns = zip(*(cells(make, size) for size in sizes), strict=True)
            yield name, *(", ".join(map(str, column)) for column in columns)

    title = f"penalty, at {' and '.join(f'{size:,}' for size in sizes)} weights"
    table([title, "Adam steps", "ns per weight", "peak bytes per weight"], rows())
