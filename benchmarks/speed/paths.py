"""Times each way to a prox beside the best of the others that could do its work.

A way earns its code if it gains 1.3 times. This reaches into the package to switch ways off.
"""

from contextlib import ExitStack
from unittest import mock

import skimage
import torch

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox._prox.coupled import admm, duals, effort, grid, overlaps, stencils
from torch_hjprox.sampling import ScalarSolver, scalar_solver
from torch_hjprox.sampling.tables import reader

from ..measure import seconds, table
from .coupled import COUPLED
from .steps import our_adam, our_sgd, weights

NEVER = 2**60


def one_admm_iteration(terms, x, step, *_):
    x.copy_(admm.Solver(terms, x, step).advance(1))


def sample_everything(solver, x, step, **_):
    solver._sampled.prox_(x, step, scalar_solver._BEYOND_TABLE)


# For each way, what to replace to switch it off.
SWITCHES = {
    "closed form": (R.L1, "_closed_form", lambda _: None),
    "unrolled segments": (reader.TableReader, "_unrolled", property(lambda _: (None, None))),
    "Newton": (reader.TableReader, "_newton_rows", property(lambda _: None)),
    "lines for one step": (reader, "_ENTRIES_FOR_STEP_LINES", NEVER),
    "parabolas for one step": (reader, "_ENTRIES_FOR_STEP_PARABOLAS", NEVER),
    "bisection": (ScalarSolver, "prox_", sample_everything),
    "one sweep": (admm.Solver, "_sweep", lambda _: None),
    "accelerated dual steps": (grid, "_FEWEST_ENTRIES", NEVER),
    "warm dual steps": (duals, "track", one_admm_iteration),
    "dynamic programme": (effort, "solve_chains_", lambda *_: False),
    "fused iterations": (stencils, "_FEWEST_ENTRIES", NEVER),
    "copies in the entries' order": (overlaps.Overlaps, "of", lambda *_: None),
}


def without(ways, make):
    """The job that ``make`` returns, run with some ways switched off."""

    def switched(function):
        with ExitStack() as stack:
            for way in ways:
                stack.enter_context(mock.patch.object(*SWITCHES[way]))
            return function()

    job = switched(make)
    return lambda: switched(job)


def workloads(quick):
    """A way, its work, what makes that job, and the sets of other ways to try switching off too."""
    big, square, side = (
        ((40, 1000), (40, 1000), 128) if quick else ((4000, 1000), (1000, 1000), 512)
    )
    noise = 0.1 * torch.randn(side, side, dtype=torch.float64)
    image = torch.tensor(skimage.data.camera()[:side, :side] / 255) + noise
    short, x = torch.randn(1500, dtype=torch.float64), torch.randn(big)
    slower = [[], ["Newton"], ["Newton", "parabolas for one step"]]

    def step(optimizer, penalty, shape=big):
        return lambda: optimizer([weights(shape)], penalty)

    def prox(penalty, x, sampler=None):
        return lambda: lambda: hj.prox(penalty, x, 1.0, sampler=sampler)

    def new_l1_each_time():  # so a table would be built at each call
        return hj.prox(R.L1(0.1), short, 1.0)

    yield "closed form", "`prox` of L1, 1,500 entries", prox(R.L1(0.1), short), [[]]
    yield "closed form", "the same, with a new `R.L1` at each call", lambda: new_l1_each_time, [[]]
    yield "unrolled segments", "SGD step, L1", step(our_sgd, R.L1(1e-3)), slower
    yield "unrolled segments", "Adam step, MCP", step(our_adam, R.MCP(1e-3)), slower[:2]
    yield "Newton", "Adam step, sqrt", step(our_adam, R.Lq(1e-3)), [[]]
    yield "lines for one step", "SGD step, sqrt", step(our_sgd, R.Lq(1e-3)), slower[:2]
    yield "parabolas for one step", "`prox` of sqrt", prox(R.Lq(0.3), x), [[]]
    yield "bisection", "`prox` of sqrt, 1,500 entries", prox(R.Lq(0.3), short), [[]]
    both = R.L1(0.3) + R.GroupLasso(10.0, dim=0)
    yield "one sweep", "`prox` of a sparse group lasso", prox(both, torch.randn(square)), [[]]
    for isotropic in (False, True):
        penalty = R.TotalVariation(0.1, (0, 1), isotropic=isotropic)
        job = prox(penalty, image, hj.AdaptiveSampler(tol=1e-2))
        yield "accelerated dual steps", f"`prox` of {'isotropic ' * isotropic}TV", job, [[]]
    tracked = step(our_sgd, R.TotalVariation(1e-3, (0, 1)), square)
    yield "warm dual steps", "SGD step, TV", tracked, [[]]
    yield (
        "dynamic programme",
        "`prox` of 1-D TV, 1,500 entries",
        prox(R.TotalVariation(1.0), short),
        [[]],
    )
    mixed = R.TotalVariation(0.5, 1) + R.TotalVariation(0.5, 2, order=2) + R.L1(0.25)
    volume = torch.zeros(2, 3, 4) if quick else torch.randn(16, 32, 32)
    yield "fused iterations", "`prox` of TV of two orders, and L1", prox(mixed, volume), [[]]
    scattered = COUPLED["randomly overlapping groups"](square[0] * square[1])
    job = step(our_sgd, scattered, square)
    yield "copies in the entries' order", "SGD step, randomly overlapping groups", job, [[]]


def compare(options):
    def rows():
        for way, work, make, others in workloads(options.quick):
            rivals = [without([way, *more], make) for more in others]
            # It too pays for a switch, one that has no bearing on its work.
            idle = "one sweep" if way != "one sweep" else "Newton"
            rounds = 1 if options.quick else 5 if "TV" in work or "group" in work else 31
            mine, *theirs = seconds([without([idle], make), *rivals], rounds)
            yield way, work, f"{min(theirs) / mine:.1f}"

    table(["way", "work", "times faster than the next best"], rows())
