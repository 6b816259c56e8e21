"""The speed benchmark, run small. Only its output is checked, never a time."""

import re
import sys

import pytest

pytest.importorskip(
    "torchao", reason="torchao, a peer in the benchmark, needs a newer torch than 2.7"
)

from benchmarks.speed import __main__ as speed


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.any_device
@pytest.mark.parametrize("part", speed.PARTS)
def test_the_speed_benchmark(part, capsys, request):
    speed.main([part, "--quick", "--device", request.config.getoption("device")])
    output = capsys.readouterr().out
    assert re.search(r"\| \d+\.\d+ [|(]", output)
    assert not re.search("nan|under|did not finish", output)
