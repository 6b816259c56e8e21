"""`Sparsifier`, `report` and `shrink` on other hardware, in other modes, and on awkward models."""

import dataclasses

import pytest
import torch
from models import IMAGES, Net, build, fit, matrices, mlp, size, with_statistics, zeros
from no_float64 import no_float64
from oracles import normal
from torch import nn

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox.sparsify import Sparsifier, hold_zeros, report, shrink


@pytest.mark.parametrize(
    ("structure", "penalty"),
    [("weights", None), ("weights", R.LogSum(1.0, 0.1)), ("channels", None), ("2:4", R.L1(1.0))],
)
@pytest.mark.filterwarnings("ignore:These stay dense")
def test_a_device_without_float64(structure, penalty):
    with no_float64() as device:
        model, x = (each.to(device) for each in build("residual"))
        optimizer = hj.HJProxAdam(model.parameters())
        options = {"structure": structure, "example_inputs": x, "regularizer": penalty}
        Sparsifier(model, optimizer, target=0.5, steps=2, **options)
        for _ in range(2):
            for param in model.parameters():
                param.grad = normal(*param.shape).float().to(device)
            optimizer.step()
        hold_zeros(model, optimizer)
        optimizer.step()
        optimizer.finalize()
        assert report(model, x).sparsity == zeros(*matrices(model)) > 0.4
        if structure == "channels":
            small = shrink(model, x)
            assert small.a[0].out_channels + small.b[0].out_channels == 10
            assert small.head.weight.device == device


@pytest.fixture
def tf32(monkeypatch):
    """Rounds the operands of each convolution to 10 bits, as cuDNN does by default."""

    def rounded(x):
        bits = (x.detach().contiguous().view(torch.int32) + 0x1000) & ~0x1FFF
        return x + (bits.view(torch.float32) - x.detach())

    def convolve(self, x, weight, bias, exact=nn.Conv2d._conv_forward):
        return exact(self, rounded(x), rounded(weight), bias)

    monkeypatch.setattr(nn.Conv2d, "_conv_forward", convolve)


@pytest.mark.usefixtures("tf32")
def test_tf32_convolutions_hide_no_channels():
    from torchvision.models import resnet18

    torch.manual_seed(0)
    model, x = with_statistics(resnet18(num_classes=4)), normal(1, 3, 32, 32).float()
    optimizer = hj.HJProxSGD(model.parameters())
    options = {"structure": "channels", "example_inputs": x}
    assert list(Sparsifier(model, optimizer, target=0.5, steps=1, **options).skipped) == [
        "fc.weight"
    ]


@pytest.mark.usefixtures("tf32")
def test_under_tf32_constants_are_handed_over_and_a_wrong_cut_is_still_refused():
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 8, 3), nn.Sigmoid(), nn.Conv2d(8, 8, 3), Net(lambda m, x: x.roll(1, 1))]
    model = nn.Sequential(*layers, nn.Conv2d(8, 2, 3))
    model[0].weight.data[:3] = model[2].weight.data[:3] = 0
    with pytest.warns(UserWarning, match="3 in 2: roll, in a Net, mixes"):
        small = shrink(model, IMAGES)
    assert small[2].weight.shape[:2] == (8, 5)
    torch.testing.assert_close(small(IMAGES), model(IMAGES), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["residual", "encoder"])
@pytest.mark.parametrize("built_inside", [False, True])
def test_inference_mode_changes_nothing(name, built_inside):
    def with_dead_units():
        model, x = build(name)
        (model.b[1] if name == "residual" else model[1].linear1).weight.data[:3] = 0
        return model, x.clone()

    model, x = with_dead_units()
    expected = size(shrink(model, x)), report(model, x)
    with torch.inference_mode():
        model, x = with_dead_units() if built_inside else (model, x.clone())
        small = shrink(model, x)
        assert (size(small), report(model, x)) == expected
    assert size(small) < size(model)
    fit(small, torch.optim.SGD(small.parameters()), x.clone(), 1)  # it is an ordinary model


def test_a_sparsifier_can_be_made_in_inference_mode():
    model, x = build("mlp")
    optimizer = hj.HJProxAdam(model.parameters())
    with torch.inference_mode():
        options = {"structure": "channels", "example_inputs": x.clone()}
        Sparsifier(model, optimizer, target=0.5, steps=2, **options)
    fit(model, optimizer, x, 2)
    small = shrink(model, x)
    assert small[0].out_features + small[2].out_features == 20


def with_three_dead_units(function):
    body = mlp(4, 8, 2)
    body[0].weight.data[:3] = 0
    return Net(function, body=body), normal(3, 4).float()


def test_a_model_that_keeps_its_last_activations():
    def remember(m, x):
        m.features = [m.body(x)]
        return m.features[0]

    model, x = with_three_dead_units(remember)
    model(x)
    assert report(model, x).multiply_adds == 3 * 48
    assert shrink(model, x).body[0].out_features == 5


def test_a_model_that_returns_a_dataclass():
    output = dataclasses.make_dataclass("Output", ["logits", "note"])
    model, x = with_three_dead_units(lambda m, x: output(m.body(x), "text"))
    assert shrink(model, x).body[0].out_features == 5


def test_examples_of_a_tensor_subclass():
    class Image(torch.Tensor):
        pass

    model, x = build("residual")
    model.a[1].weight.data[:3] = model.c[1].weight.data[:3] = 0
    assert size(shrink(model, x.as_subclass(Image))) == size(shrink(model, x)) < size(model)


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_a_model_that_checkpoints_its_activations():
    def checkpointed(m, x):
        return torch.utils.checkpoint.checkpoint(m.body, x, use_reentrant=reentrant)

    model, x = with_three_dead_units(checkpointed)
    reentrant = False
    assert shrink(model, x).body[0].out_features == 5
    reentrant = True
    assert report(model, x).multiply_adds == 3 * 48
    assert shrink(model, x).body[0].out_features == 5
