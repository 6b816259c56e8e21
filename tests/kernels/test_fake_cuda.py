"""Steps on CUDA tensors that have no values, so that a read or a mix of devices raises."""

import pytest
import steps
import torch
from runs import VALUES_ONLY, every_optimizer
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_hjprox import regularizers as R
from torch_hjprox._kernels import launcher
from torch_hjprox.sampling.batched import function

PENALTIES = {
    **{name: penalty for name, (_, penalty, _) in steps.STEPS.items()},
    "none": lambda: None,
    "constraint": lambda: R.Box(-1.0, 1.0),
    "plain function": lambda: lambda w: w.abs().sqrt().sum() + 0.1 * w.norm(dim=1).sum(),
}


@pytest.fixture(scope="module", autouse=True)
def _needs_fake_cuda():
    if not torch.backends.cuda.is_built():
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    try:
        with FakeTensorMode():
            torch.empty(3, device="cuda").copy_(torch.empty(3, device="cuda"))
    except RuntimeError as error:
        if "driver" not in str(error) and "CUDA-capable" not in str(error):
            raise
        pytest.skip("this torch, like 2.7, needs a GPU even for fake CUDA tensors")


class NoCopies(TorchDispatchMode):
    """Refuses a copy between devices, which makes the host wait in either direction."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        if op in (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default):
            assert len({t.device for t in (*args, result) if isinstance(t, torch.Tensor)}) == 1, op
        return result


@every_optimizer
@pytest.mark.parametrize("name", PENALTIES)
def test_a_step_neither_waits_nor_mixes_devices(make, name):
    penalty, dtype = PENALTIES[name](), torch.bfloat16 if name == "rows" else torch.float32
    with FakeTensorMode(allow_non_fake_inputs=True):
        w = torch.nn.Parameter(torch.empty(100, 83, dtype=dtype, device="cuda"))
        w.grad = torch.empty_like(w)
        optimizer = make([w], 0.1, regularizer=penalty, sampler=VALUES_ONLY)
        steps.run(optimizer, 1)
        with NoCopies():
            steps.run(optimizer, 1)
    assert optimizer.state[w]["step"] == 2
    assert all(v.is_cuda for v in optimizer.state[w].values() if isinstance(v, torch.Tensor))


@every_optimizer
@pytest.mark.parametrize("name", steps.SAMPLED)
def test_a_sampled_step_is_only_launches(make, name, monkeypatch):
    """The eager fallback's loops must read the device, so here the launches are only counted."""
    launches, (penalty, sampler) = [], steps.SAMPLED[name]
    monkeypatch.setattr(launcher, "_bind", lambda *job: lambda: launches.append(job))
    for module in (launcher, function):
        monkeypatch.setattr(module, "compiles", lambda _: True)
    with FakeTensorMode(allow_non_fake_inputs=True):
        w = torch.nn.Parameter(torch.empty(100, 84, device="cuda"))
        w.grad = torch.empty_like(w)
        optimizer = make([w], 0.1, regularizer=penalty(), sampler=sampler)
        steps.run(optimizer, 1)
        launches.clear()
        with NoCopies():
            steps.run(optimizer, 1)
    assert 1 <= len(launches) <= 5  # Adam: update, steps, descent, prox and limit


def test_those_faults_would_be_noticed():
    with FakeTensorMode(allow_non_fake_inputs=True), NoCopies():
        w = torch.empty(3, device="cuda")
        with pytest.raises(DataDependentOutputException):
            float(w.sum())
        with pytest.raises(RuntimeError, match="device"):
            w + torch.empty(3)
        with pytest.raises(AssertionError):
            w.cpu()
