"""`shrink`, against the outputs of the model that it was given."""

import copy
import io
import warnings

import pytest
import torch
from models import IMAGES, MODELS, Net, build, conv, mlp, output, size, with_statistics
from oracles import normal
from runs import assert_same_bits
from torch import nn

from torch_hjprox.sparsify import shrink


def assert_same_function(small, model, x):
    """On inputs that `shrink` has not seen."""
    x = 3 * normal(*x.shape, seed=9).to(x) if x.is_floating_point() else (7 * x + 3) % 30
    torch.testing.assert_close(output(small, x), output(model, x), rtol=0, atol=1e-4)


def test_three_zero_rows_go_though_one_has_a_positive_bias():
    model, x = mlp(4, 8, 2), normal(1, 4).float()
    model[0].weight.data[[1, 4, 6]] = 0
    model[0].bias.data[[1, 4, 6]] = torch.tensor([0.0, 0.7, -0.2])
    before, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    small = shrink(model, x)
    assert (small[0].weight.shape, small[2].weight.shape) == ((5, 4), (2, 5))
    assert (small[0].out_features, small[2].in_features) == (5, 5)
    assert_same_function(small, model, normal(50, 4).float())
    assert_same_bits(model.state_dict(), before)
    assert torch.equal(torch.get_rng_state(), generator)
    assert small.training
    assert not {p.data_ptr() for p in small.parameters()} & {
        p.data_ptr() for p in model.parameters()
    }


def test_a_channels_last_model_stays_so():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 4, 3))
    model.to(memory_format=torch.channels_last)[0].weight.data[:3] = 0
    small = shrink(model, torch.ones(1, 3, 8, 8))
    assert [layer.weight.stride() for layer in small[::2]] == [(27, 1, 9, 3), (45, 1, 15, 5)]


@pytest.mark.filterwarnings("ignore:Some dead units had to stay")
@pytest.mark.parametrize("name", MODELS)
def test_units_with_no_weights_go_from_every_shape_of_network(name):
    model, x = build(name)
    for label, layer in model.named_modules():
        if isinstance(layer, nn.Linear | nn.Conv2d) and "head" not in label:
            layer.weight.data[::2] = 0
        elif label.endswith("c_fc"):
            layer.weight.data[:, ::2], layer.bias.data[:] = 0, 0.5
    small = shrink(model, x)
    assert size(small) < 0.9 * size(model)
    assert_same_function(small, model, x)


def test_a_unit_that_is_only_silent_on_the_examples_stays():
    model = mlp(4, 8, 2)
    model[0].bias.data[:4] = -50
    assert size(shrink(model, torch.zeros(1, 4))) == size(model)


def test_a_cut_that_leaves_other_units_dead_takes_them_too():
    model = mlp(3, 4, 4, 2, activation=nn.Sigmoid)
    model[0].weight.data[0] = 0  # a constant,
    model[2].weight.data[0, 1:] = 0  # which is all that this one reads
    model[4].weight.data[:, 3] = 0  # and one that nothing reads,
    model[2].weight.data[:3, 3] = 0  # which is the only reader of this one
    small = shrink(model, torch.ones(1, 3))
    assert small[2].weight.shape == (2, 2)
    assert_same_function(small, model, torch.ones(9, 3))


def test_a_reader_without_a_bias_gets_one():
    model = nn.Sequential(nn.Linear(3, 4), nn.Sigmoid(), nn.Linear(4, 2, bias=False))
    model[0].weight.data[0] = 0
    assert_same_function(small := shrink(model, torch.ones(1, 3)), model, torch.ones(9, 3))
    assert small[2].in_features == 3


@pytest.mark.parametrize("dead", ["filters", "scales"])
def test_one_constant_channel_stands_for_the_others_beside_zero_padding(dead):
    model = with_statistics(nn.Sequential(conv(3, 8), nn.Conv2d(8, 2, 3, padding=1)))
    model[0][int(dead == "scales")].weight.data[:5] = 0
    model[0][1].bias.data[:5] = torch.arange(1.0, 6.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        small = shrink(model, IMAGES)
    assert small[1].in_channels == 4
    assert any("1 in 0.0: " in str(w.message) for w in caught) == (dead == "filters")
    assert_same_function(small, model, normal(2, 3, 11, 5).float())  # at another size, too


STUCK = {
    "a LayerNorm": nn.LayerNorm(8),
    "a GroupNorm": nn.GroupNorm(1, 8),
    "mixes its channels": nn.Softmax(1),
    "number built in": Net(lambda m, x: x.view(-1, 8)),
    "mixes": Net(lambda m, x: x.roll(1, 1)),
}


@pytest.mark.parametrize("reason", STUCK)
def test_what_cannot_go_stays_and_is_reported(reason):
    model, x = nn.Sequential(nn.Linear(4, 8), STUCK[reason], mlp(8, 6, 2)), normal(4, 4).float()
    model[0].weight.data[:2] = model[2][0].weight.data[:2] = 0
    with pytest.warns(UserWarning, match=f"2 in 0: .*{reason}"):
        small = shrink(model, x)
    assert (small[0].out_features, small[2][0].out_features) == (8, 4)
    assert_same_function(small, model, x)


def test_outputs_tied_weights_and_the_last_unit_stay():
    model = mlp(4, 4, 4, 5, 3)
    model[2].weight = model[0].weight
    model[0].weight.data[0] = model[4].weight.data[:] = model[6].weight.data[0] = 0
    with pytest.warns(UserWarning, match="(?s)tied.*all that the layer has.*outputs of the model"):
        small = shrink(model, torch.ones(1, 4))
    assert [layer.out_features for layer in small[::2]] == [4, 4, 1, 3]
    assert small[2].weight is small[0].weight
    assert_same_function(small, model, torch.ones(5, 4))


def test_the_padding_row_of_a_tied_head_is_no_dead_unit():
    model = nn.Sequential(nn.Embedding(9, 4, padding_idx=0), nn.Linear(4, 9))
    model[1].weight = model[0].weight
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert size(shrink(model, torch.arange(9))) == size(model)


def test_a_channel_that_is_alive_on_one_side_of_a_sum_stays():
    model, x = build("residual")
    model.c[0].weight.data[:3] = 0
    with pytest.warns(UserWarning, match="3 in c.0: they share channels with live units"):
        assert size(shrink(model, x)) == size(model)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_dtype_and_frozen_layers_are_kept(dtype):
    model, x = mlp(4, 8, 2).to(dtype), normal(3, 4).to(dtype)
    model[0].requires_grad_(False).weight[:3] = 0
    with torch.no_grad():
        small = shrink(model, {"input": x})
    assert [(p.dtype, p.requires_grad) for p in small.parameters()] == [
        (p.dtype, p.requires_grad) for p in model.parameters()
    ]
    assert small[0].out_features == 5
    torch.testing.assert_close(small(x), model(x), rtol=0, atol=4 * torch.finfo(dtype).eps)


def test_the_result_saves_loads_and_exports():
    model, x = build("residual")
    model.b[1].weight.data[:3] = model.b[1].bias.data[:3] = 0
    small = shrink(model, (x,))
    assert small.b[1].running_mean.shape == (5,)
    torch.save(small, pickled := io.BytesIO())
    torch.export.save(torch.export.export(small, (x,)), exported := io.BytesIO())
    assert_same_function(torch.load(io.BytesIO(pickled.getvalue()), weights_only=False), model, x)
    assert_same_function(torch.export.load(io.BytesIO(exported.getvalue())).module(), model, x)


def test_errors_say_what_to_do():
    with pytest.raises(ValueError, match=r"(?s)failed on example_inputs.*Pass one batch"):
        shrink(mlp(4, 8, 2), torch.ones(1, 5))
    with pytest.raises(TypeError, match=r"must be a torch\.nn\.Module"):
        shrink({}, torch.ones(1, 4))
