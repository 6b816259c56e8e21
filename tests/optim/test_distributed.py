"""Two real processes, with gloo on loopback."""

import os
import socket
import subprocess
import sys

import penalized_processes
import pytest
import torch
import two_processes
from runs import ALL_MAKERS, MAKERS, assert_same_bits

every_class = pytest.mark.parametrize("cls", ALL_MAKERS, ids=lambda cls: cls.__name__)


@pytest.fixture(scope="module")
def ranks(root, tmp_path_factory):
    folder = tmp_path_factory.mktemp("distributed")
    paths = os.pathsep.join(map(str, (root, root / "tests")))
    loopback = socket.if_nameindex()[0][1]
    settings = {"PYTHONPATH": paths, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, two_processes.__file__, folder]
    processes = [subprocess.Popen([*command, rank], env=os.environ | settings) for rank in "01"]
    try:
        assert [process.wait(timeout=400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"rank{rank}.pt") for rank in (0, 1)]


@every_class
def test_replicas_stay_equal_bit_for_bit(ranks, cls):
    assert_same_bits(*(rank[f"{cls.__name__} ddp"] for rank in ranks))


@every_class
@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
def test_two_ranks_match_one_process(ranks, cls, engine):
    model, optimizer = two_processes.build(ALL_MAKERS[cls])
    two_processes.train(model, optimizer, range(two_processes.STEPS))
    alone = two_processes.ending(model, optimizer)
    torch.testing.assert_close(ranks[1][f"{cls.__name__} {engine}"], alone, atol=1e-6, rtol=1e-6)


@every_class
@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
def test_a_killed_run_resumes_to_the_same_bits(ranks, cls, engine):
    name = f"{cls.__name__} {engine}"
    assert_same_bits(ranks[0][f"{name} resumed"], ranks[0][name])


@every_class
@pytest.mark.parametrize("way", [*two_processes.OPTIONS, *two_processes.ACCELERATE])
def test_each_kind_of_distributed_checkpoint_resumes_to_the_same_bits(ranks, cls, way):
    for rank in ranks:
        assert_same_bits(rank[f"{cls.__name__} {way}"], rank[f"{cls.__name__} fsdp"])


@pytest.mark.parametrize("cls", MAKERS, ids=lambda cls: cls.__name__)
@pytest.mark.parametrize("way", ["sharded", "full"])
def test_a_distributed_checkpoint_of_format_1_resumes(ranks, cls, way):
    model, optimizer = two_processes.build(ALL_MAKERS[cls])
    saved = torch.load(two_processes.FORMAT_1, weights_only=True)[cls.__name__]
    two_processes.restore(model, optimizer, saved)
    for name, param in model.named_parameters():
        warm = dict(saved["optimizer"]["state"][name]["warm"])
        assert_same_bits({f"warm.{k}": v for k, v in optimizer.state[param]["warm"].items()}, warm)
    two_processes.train(model, optimizer, range(two_processes.BREAK, two_processes.STEPS))
    alone = two_processes.ending(model, optimizer)
    found = ranks[1][f"{cls.__name__} format 1, {way}"]
    torch.testing.assert_close(found, alone, atol=1e-6, rtol=1e-6)


@every_class
@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
def test_penalties_on_the_whole_model_match_one_process_and_resume(ranks, cls, engine):
    model, optimizer = penalized_processes.build(ALL_MAKERS[cls])
    two_processes.train(model, optimizer, range(two_processes.STEPS))
    first, second = (rank[f"{cls.__name__} {engine} penalized"] for rank in ranks)
    unbroken, resumed = first
    alone = two_processes.ending(model, optimizer)
    torch.testing.assert_close(unbroken, alone, atol=1e-5, rtol=1e-5)
    assert_same_bits(resumed, unbroken)
    assert_same_bits(second, first)


@every_class
def test_only_a_penalty_that_crosses_shards_communicates(ranks, cls):
    elementwise, columns = ranks[0][f"{cls.__name__} collectives"]
    sizes = 0 if cls in MAKERS else 2  # Proximal adds up a few norms, twice
    assert elementwise == sizes < columns


@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
def test_16_bit_parameters_under_proximal(ranks, engine):
    assert_same_bits(*(found := [rank[f"16 bits {engine}"] for rank in ranks]))
    torch.testing.assert_close(found[0], two_processes.in_16_bits(), atol=5e-3, rtol=0.02)
