"""What a released version pickled still opens, and computes what it did then."""

import pickle
import subprocess
import sys
from pathlib import Path

import pickled
import pytest
import torch

import torch_hjprox as hj
from torch_hjprox import regularizers as R

FOLDER = Path(__file__).parent
RELEASED = {path.stem: torch.load(path, weights_only=True) for path in FOLDER.glob("*.pt")}
CASES = {
    f"{release}-{family}-{i}": (family, *case)
    for release, families in sorted(RELEASED.items())
    for family, cases in families.items()
    for i, case in enumerate(cases)
}


@pytest.mark.parametrize("case", CASES)
def test_a_released_pickle_opens_and_goes_on(case):
    family, data, description, expected = CASES[case]
    # The saved runs rounded their dual variables to float32, which moved one weight by 1.4e-4.
    atol = 2e-4 if family == "optimizers" else 1e-4
    for thing in (pickle.loads(data), pickle.loads(pickle.dumps(pickle.loads(data)))):
        assert pickled.describe(thing) == description
        found = pickled.FAMILIES[family][1](thing)
        torch.testing.assert_close(found, expected, atol=atol, rtol=1e-4)


def test_every_regularizer_sampler_and_optimizer_has_a_pickle():
    saved = {type(pickle.loads(data)) for family, data, *_ in CASES.values() if family != "results"}
    public = [getattr(module, name) for module in (hj, R) for name in module.__all__]
    classes = {cls for cls in public if isinstance(cls, type) and not issubclass(cls, Warning)}
    assert classes - saved == {R.Regularizer}


def test_a_pickle_opens_in_a_process_that_has_not_imported_the_package():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).converged)"
    result = RELEASED["a06fe1c"]["results"][0][0]
    found = subprocess.check_output(
        [sys.executable, "-c", script], input=result, cwd=FOLDER.parents[1]
    )
    assert found.strip() == b"True"
