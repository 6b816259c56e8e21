"""What Triton and the assembler make of each kernel. It needs no GPU, and nothing is run."""

import json
import os
import subprocess
import sys

import pytest
import steps

pytest.importorskip("triton")


@pytest.fixture(scope="module")
def kernels(root, tmp_path_factory):
    """The lines that ``ahead_of_time.py`` prints."""
    paths = os.pathsep.join(str(root / folder) for folder in ("", "tests", "tests/optim"))
    cache = str(tmp_path_factory.mktemp("triton"))
    settings = {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": cache, "PYTHONPATH": paths}
    command = [sys.executable, root / "tests/kernels/ahead_of_time.py", "80", "90"]
    lines = subprocess.check_output(command, env={**os.environ, **settings}, text=True).splitlines()
    return [json.loads(line) for line in lines]


def select(kernels, cases, ending=""):
    found = [k for k in kernels if k["case"] in cases and k["kernel"].endswith(ending)]
    assert {k["case"] for k in found} == set(cases)
    return found


def test_every_kernel_compiles_for_sm_80_and_sm_90(kernels):
    for case in steps.STEPS:
        targets = [k["target"] for k in select(kernels, [case])]
        assert targets.count(80) == targets.count(90) > 0
    for traversal in ("entries", "along", "across", "across_with_gaps"):
        assert any(k["kernel"].endswith(traversal) for k in kernels)


def test_no_kernel_spills(kernels):
    assert [k for k in kernels if k["spilled"]] == []


def test_adam_with_lq_leaves_room_for_four_blocks_on_a_multiprocessor(kernels):
    assert max(k["registers"] for k in select(kernels, ["Newton"])) <= 128


def test_aligned_tensors_are_loaded_and_stored_as_vectors(kernels):
    over_entries = steps.STEPS.keys() - {"columns"}  # whose update is in its kernel over groups
    any_size = select(kernels, [*over_entries, "float64"], "entries")
    rows = select(kernels, ["aligned rows"], "along")
    columns = select(kernels, ["aligned columns", "long columns", "embedding"], "across")
    for kernel in any_size + rows + columns:
        assert kernel["vector loads"], kernel
        assert kernel["vector stores"], kernel
    assert any(k["vector loads"] for k in select(kernels, ["softmax"]))


def test_other_tensors_are_not(kernels):
    for kernel in select(kernels, ["misaligned"]) + select(kernels, ["columns"], "across"):
        assert kernel["vector loads"] == kernel["vector stores"] == 0, kernel


def test_a_warp_loads_adjacent_entries(kernels):
    cases = ["columns", "aligned columns", "long columns", "embedding", "overlap"]
    assert min(k["warp"][0] for k in select(kernels, cases, "across")) >= 32
    assert {k["warp"][1] for k in select(kernels, ["aligned rows"], "along")} == {128}
    assert min(k["warp"][1] for k in select(kernels, ["ragged"], "along")) >= 8  # one sector
    assert [k for k in kernels if k["shuffled tiles"]] == []


def test_the_columns_of_an_embedding_fill_a_gpu(kernels):
    assert min(k["blocks"] for k in select(kernels, ["embedding"], "across")) > 900


def test_threads_wait_for_each_other_only_where_they_must(kernels):
    assert not any(k["barriers"] for k in select(kernels, ["short table", "loops"]))


def test_nothing_is_approximate_or_atomic(kernels):
    assert [k for k in kernels if k["inexact"]] == []
