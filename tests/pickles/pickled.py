"""Pickles one of everything that users can hold, beside what it then computes.

Run it when a release adds such a class, or changes what one stores. Never rewrite an earlier file.

    PYTHONPATH=.:tests:tests/optim:tests/pickles python -c "import pickled; pickled.write('NAME')"
"""

import pickle
from pathlib import Path

import torch
from oracles import normal
from runs import ALL_MAKERS, feed, parameter

import torch_hjprox as hj
from torch_hjprox import regularizers as R

X, CHAIN = normal(4, 3), [[0, 1, 2], [2, 3], [3, 7, 11]]


def root_of_size(w):
    return w.abs().sqrt()


def largest(block):
    return block.abs().amax(-1)


def rows_and_entries(w):
    return 0.3 * w.norm(dim=1).sum() + 0.1 * w.abs().sum()


def shrunk(w, step_size):
    return w / (1 + 2 * step_size)


def squares(w):
    return w.square().sum()


def falling(step):
    return 2 / step


def regularizers():
    return [
        R.L0(0.3),
        R.L1(torch.tensor(0.3)),
        R.MCP(0.5, 2.0),
        R.SCAD(0.3, 3.0),
        R.Lq(0.3, 0.7),
        R.LogSum(0.3, 0.5),
        R.Huber(0.3, 0.5),
        R.ElasticNet(0.3, 0.5),
        R.Box(-0.2, 0.5),
        R.NonNegative(),
        R.Elementwise(root_of_size, 0.3),
        R.Groupwise(root_of_size, 0.3, dim=0),
        R.GroupLasso(0.3, groups=[[0, 5], [1, 2, 9]], group_weights=[2, 1]),
        R.GroupMCP(0.5, dim=1),
        R.OverlappingGroupLasso(0.3, CHAIN, [1, 2, 3]),
        R.LatentGroupLasso(0.3, CHAIN),
        R.Spectral(root_of_size, 0.3),
        R.NuclearNorm(0.3),
        R.TotalVariation(0.3, (0, 1), isotropic=True),
        R.Composed(R.L1(0.3), normal(5, 12)),
        R.Composed(rows_and_entries, torch.diff),
        R.Blockwise(largest, 0.3, dim=0),
        R.Custom(squares, shrunk, 0.3),
        R.Levels([-1, 0, 0.5], 0.3),
        R.ExclusiveLasso(0.3, dim=0),
        R.SLOPE([0.5, 0.2, 0.1], dim=0),
        R.L1Ball(2.0),
        R.Simplex(dim=1),
        R.KSparse(5),
        R.trace(rows_and_entries, X),
        2.0 * (R.L1(0.1) + R.MCP(0.2) + rows_and_entries),
    ]


def samplers():
    adaptive = hj.AdaptiveSampler(tol=1e-5, budget=10**6, seed=3)
    return [adaptive, hj.MonteCarloSampler(falling, 500), hj.BatchedSampler(None, 16, seed=3)]


def optimizers():
    for make in ALL_MAKERS.values():
        params = [parameter(X, dtype) for dtype in (torch.float32, torch.bfloat16, torch.float64)]
        groups = [{"params": params[:2]}, {"params": params[2:], "regularizer": rows_and_entries}]
        optimizer = make(groups, 0.1, sampler=hj.AdaptiveSampler())
        optimizer.register(params[0], R.L1(0.2) + R.TotalVariation(0.2))
        optimizer.register(params[:2], R.GroupLasso(0.2, dim=0))
        feed(optimizer, range(3))
        yield optimizer


def sparsifiers():
    ours = [(hj.HJProxAdam, structure) for structure in ("weights", "channels", "2:4")]
    for cls, structure in [*ours, (torch.optim.Adam, "weights")]:
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
        optimizer = cls(model.parameters(), 0.1)
        options = {"structure": structure, "example_inputs": torch.ones(1, 4)}
        sparsifier = hj.sparsify.Sparsifier(model, optimizer, target=0.5, steps=6, **options)
        feed(optimizer, range(3))
        yield model, optimizer, sparsifier


def results():
    from torch_hjprox.integrations import lightning, transformers

    layer = torch.nn.Linear(3, 4)
    layer.weight.data = X.float().relu()
    return [
        hj.solvers.proximal_point(R.L1(1.0), X),
        hj.solvers.ConvergenceWarning("ran out"),
        hj.InaccurateProxWarning("missed"),
        hj.sparsify.report(layer, torch.ones(1, 3)),
        hj.sparsify.Path((0.1, 1.0), (0.5, 0.9), (0.8, 0.7)),
        lightning.ProximalWeights(),
        transformers.ProximalWeights(),
    ]


def budgets():
    torch.manual_seed(0)
    model, x = torch.nn.TransformerEncoderLayer(12, 3, 16, 0.0), X.float().view(1, 1, 12)
    optimizer = hj.HJProxAdam(model.parameters(), 0.1)
    options = {"structure": ("channels", "heads"), "measure": "parameters", "round_to": 2}
    sparsifier = hj.sparsify.Sparsifier(
        model, optimizer, target=0.4, steps=6, example_inputs=x.repeat(3, 1, 1), **options
    )
    feed(optimizer, range(3))
    yield model, optimizer, sparsifier


def shrunk_models():
    torch.manual_seed(0)
    model = torch.nn.TransformerEncoderLayer(12, 3, 16, 0.0)
    model.self_attn.out_proj.weight.data[:, :4] = 0
    yield hj.sparsify.shrink(model, torch.randn(3, 1, 12))


def reports():
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 4), torch.nn.LayerNorm(4), torch.nn.Linear(4, 2)
    model, x = torch.nn.Sequential(*layers), torch.randn(32, 3)
    yield hj.sparsify.prune(model, [x], target=0.5, progress=False)
    yield hj.sparsify.report(model, x, dense=model)


def go_on(optimizer):
    feed(optimizer, range(3, 8))
    params = [param for group in optimizer.param_groups for param in group["params"]]
    if not hasattr(optimizer, "penalty"):
        return [param.detach() for param in params]
    with optimizer.proximal_weights():
        return [*(param.detach().clone() for param in params), optimizer.penalty()]


# For each family: its members, and what one of them computes.
FAMILIES = {
    "regularizers": (regularizers, lambda penalty: [penalty(X), hj.prox(penalty, X, 0.7)]),
    "samplers": (samplers, lambda sampler: hj.prox(R.L1(0.1), X[0], 0.7, sampler=sampler)),
    "optimizers": (optimizers, go_on),
    "sparsifiers": (sparsifiers, lambda run: go_on(run[1])),
    "results": (results, lambda result: None),
    "budgets": (budgets, lambda run: go_on(run[1])),
    "shrunk_models": (shrunk_models, lambda model: model(normal(3, 2, 12).float()).detach()),
    "reports": (reports, lambda report: report.sparsity),
}


def describe(thing):
    """The class and the settings, without the address that a default ``repr`` has."""
    thing = thing[-1] if isinstance(thing, tuple) else thing
    plain = type(thing).__name__ in ("ProximalWeights", "MonteCarloSampler")
    return type(thing).__name__ if plain else repr(thing)


def write(name, families=FAMILIES):
    saved = {family: [] for family in families}
    for family in families:
        members, compute = FAMILIES[family]
        for member in members():
            if family == "regularizers":
                compute(member)  # so that it has filled its caches
            data = pickle.dumps(member)
            saved[family].append((data, describe(pickle.loads(data)), compute(member)))
    with open(Path(__file__).parent / f"{name}.pt", "xb") as file:
        torch.save(saved, file)
