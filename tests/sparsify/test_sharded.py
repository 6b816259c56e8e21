"""Sparsifying under FSDP2, in two real processes with gloo on loopback, beside a run in one."""

import os
import socket
import subprocess
import sys

import pytest
import sharded_runs as runs
import torch
from models import mlp, size, zeros
from runs import assert_same_bits

from torch_hjprox import sparsify
from torch_hjprox.sparsify import sharding

pytestmark = pytest.mark.filterwarnings("ignore:These stay dense")


@pytest.fixture(scope="module")
def ranks(root, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    paths = os.pathsep.join(map(str, (root, root / "tests", root / "tests/optim")))
    settings = {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1], "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, runs.__file__, folder],
        env={**os.environ, "PYTHONPATH": paths, **settings},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return [torch.load(folder / f"rank{rank}.pt") for rank in (0, 1)]


def assert_same_model(found, expected):
    assert not isinstance(found, str), found
    assert_same_bits(*({name: v == 0 for name, v in each.items()} for each in (found, expected)))
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=1e-4)


def matrices(weights):
    return [each for each in weights.values() if each.ndim > 1]


@pytest.mark.parametrize("case", runs.CASES)
def test_two_processes_end_where_one_does(ranks, case):
    assert_same_model(ranks[0][case], runs.unbroken(case))
    assert_same_bits(ranks[1][case], ranks[0][case])


@pytest.mark.parametrize(
    "case", [*runs.OPTIMIZERS, *runs.IN_16_BITS, *runs.MESHES, "large", "ties"]
)
def test_the_target_is_met_to_the_weight(ranks, case):
    weights = matrices(ranks[1][case])
    total, options = sum(w.numel() for w in weights), (runs.CASES | runs.IN_16_BITS)[case][2]
    assert zeros(*weights) == round(options["target"] * total) / total
    assert all(weight.any() for weight in weights)


def test_fours_that_two_processes_share_get_two_zeros(ranks):
    weight = ranks[1]["2:4 across shards"]["2.weight"]
    assert ((weight == 0).view(3, 4, 8, 2).sum(1) == 2).all()


@pytest.mark.parametrize(("case", "way", "at"), runs.RESUMED)
def test_a_distributed_checkpoint_resumes_to_the_same_bits(ranks, case, way, at):
    for rank in ranks:
        assert_same_bits(rank[case, way, at], rank[case])


@pytest.mark.parametrize("name", ["AdamW", "HJProxAdam"])
@pytest.mark.parametrize("from_shards", [False, True])
def test_a_full_checkpoint_moves_between_one_process_and_two(ranks, name, from_shards):
    assert_same_model(ranks[1][name, "moved", from_shards], ranks[1][name])


@pytest.mark.parametrize("name", ["AdamW", "HJProxAdam"])
def test_zeros_that_fill_a_whole_shard_are_held(ranks, name):
    assert_same_model(found := ranks[1][name, "held"], runs.held(name))
    assert zeros(found["0.weight"]) == 3 / 7


def test_no_weight_is_gathered(ranks):
    total = sum(w.numel() for w in matrices(ranks[0]["large"]))
    sizes = [n for name, n in ranks[0]["large", "traffic"] if "reduce" in name]
    assert 1 < max(sizes) <= total / 2  # the sample that places the threshold
    assert not any("gather" in name for name, _ in ranks[0]["large", "traffic"])
    assert all(n == 1 for _, n in ranks[0]["2:4", "traffic"])
    assert all(n <= 9 for _, n in ranks[0]["channels", "traffic"])  # a sum for each channel


def test_tracing_takes_a_small_part_of_the_whole_models_memory(ranks):
    taken, whole = ranks[1]["memory"]
    assert 0 < taken < whole / 2


def test_the_report_is_that_of_the_whole_model(ranks):
    assert ranks[0]["report"] == ranks[1]["report"] == runs.reported()


def test_the_gathered_model_shrinks_to_its_target(ranks):
    model = runs.transformer()
    model.load_state_dict(ranks[0]["heads"])
    small = sparsify.shrink(model, runs.EXAMPLE)
    assert size(small) / size(model) == pytest.approx(0.6, abs=0.02)
    assert sum(block.self_attn.num_heads for block in small[1:3]) < 6


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ("stopped early", "It has taken 1 of its 4 steps"),
        ("overwritten", "and then the weights were replaced"),
        ("read by one process", "The checkpoint is of a sharded run"),
        ("shrink", "0.weight is sharded, and this needs the whole model"),
    ],
)
def test_every_process_gets_the_same_warning_or_error(ranks, job, message):
    assert all(message in rank[job] for rank in ranks)


@pytest.mark.parametrize("mark", ["_fsdp_flattened", "ds_id"])
def test_flattened_parameters_are_refused(mark):
    model = mlp(4, 4, 2)
    setattr(model[2].weight, mark, True)  # as FSDP1 and DeepSpeed, which need a GPU, mark them
    with pytest.raises(ValueError, match=r"2\.weight has been flattened .* FSDP2"):
        sparsify.Sparsifier(model, torch.optim.SGD(model.parameters()), target=0.5, steps=2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("number", [0, 1, 17, 40, 63])
def test_the_lowest_scores_are_those_that_a_stable_sort_puts_first(dtype, number):
    generator = torch.Generator().manual_seed(0)
    scores = [torch.randint(6, s, generator=generator).to(dtype) / 7 for s in [(5, 7), (4, 7)]]
    scores[1][0, 0] += 1e-12
    marks = sharding.lowest({each: each for each in scores}, number).values()
    order = torch.cat(scores).flatten().argsort(stable=True)
    assert torch.cat(list(marks)).flatten().nonzero()[:, 0].tolist() == sorted(
        order[:number].tolist()
    )
