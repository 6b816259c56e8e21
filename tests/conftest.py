import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torch_hjprox._kernels.llvm import runtime as cpu
from torch_hjprox._kernels.triton import runtime as cuda

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, phases=["generate"]
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]

# Workers take whole files, in order. These come late in the alphabet and take a minute or so each,
# so they are moved to the front, or one worker would end long after the other.
LONG_FILES = {"test_examples.py", "test_speed_benchmark.py", "test_tutorial.py", "test_zoo.py"}


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="runs the tests marked any_device there")


def pytest_configure(config):
    gc.set_threshold(20_000)  # the default of 700 has it scan the libraries often as they load
    on_cpu = config.getoption("device") == "cpu"
    os.environ["TRITON_INTERPRET"] = str(int(on_cpu))  # Triton reads this when it is imported
    if not on_cpu:
        torch.set_default_device(config.getoption("device"))
        config.option.markexpr = config.option.markexpr or "any_device"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONG_FILES)


def pytest_collection_finish():
    gc.freeze()  # the libraries' 800,000 objects, which each full collection would scan


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if (pyplot := sys.modules.get("matplotlib.pyplot")) is not None:
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _compilers_still_work():
    """A failed compiler falls back, and a test would then compare the fallback with itself."""
    yield
    assert not cpu.compiler.failed
    assert not cuda.compiler.failed


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def data():
    """Finds a data set, which is not part of the project, or skips the test."""
    folder = Path(os.environ.get("HJPROX_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"needs the {name} data set: set HJPROX_DATA to the folder that holds it")
        return folder / name

    return find
