"""`load`, against the shrunk model that was saved."""

import copy

import pytest
import torch
from layer_kinds import SEQUENCES, WRAPPERS, wrapped
from models import build, mlp
from oracles import normal
from runs import assert_same_bits
from safetensors.torch import save_file
from torch import nn
from zoo import ZOO, outputs, sparsified

from torch_hjprox.sparsify import load, shrink


@pytest.fixture(scope="module")
def small():
    model, x = build("residual")
    sparsified(model, x, target=0.5)
    return shrink(model, x)


@pytest.mark.parametrize("form", ["dict", "pt", "safetensors", "compiled under DDP"])
def test_every_form_of_a_state_dict(small, form, tmp_path):
    saved = small.state_dict()
    if form == "compiled under DDP":
        saved = {f"module._orig_mod.{name}": values for name, values in saved.items()}
    elif form != "dict":
        (torch.save if form == "pt" else save_file)(saved, saved := str(tmp_path / f"small.{form}"))
    model, x = build("residual")
    assert load(model, saved) is model
    assert_same_bits(model.state_dict(), small.state_dict())
    assert torch.equal(model(x), small(x))
    assert model.b[0].weight.data_ptr() != small.b[0].weight.data_ptr()


def test_the_model_keeps_its_dtype_and_its_frozen_layers(small):
    model = build("residual")[0].double()
    model.a.requires_grad_(False)
    before = [(p.dtype, p.requires_grad) for p in model.parameters()]
    assert [
        (p.dtype, p.requires_grad) for p in load(model, small.state_dict()).parameters()
    ] == before


@pytest.mark.filterwarnings("ignore:These stay dense", "ignore:.*from_pretrained")
@pytest.mark.parametrize(
    ("name", "shard"), [("gpt2", "1GB"), ("t5", "20KB"), ("mixtral", "20KB"), ("vit", "1GB")]
)
def test_a_hugging_face_folder(name, shard, tmp_path):
    make, inputs = ZOO[name]
    sparsified(model := make().eval(), inputs(0), target=0.3, measure="multiply_adds")
    small = shrink(model, inputs(0))
    small.save_pretrained(tmp_path, max_shard_size=shard)
    loaded = load(make().eval(), tmp_path)
    torch.testing.assert_close(outputs(loaded, inputs(1)), outputs(small, inputs(1)))
    assert len(list(loaded.parameters())) == len(list(model.parameters()))  # ties are kept


def test_a_bias_that_shrink_added():
    def make():
        return nn.Sequential(nn.Linear(3, 4), nn.Sigmoid(), nn.Linear(4, 2, bias=False))

    model, x = make(), normal(5, 3).float()
    model[0].weight.data[0] = 0
    torch.testing.assert_close(load(make(), shrink(model, x).state_dict())(x), model(x))


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_reparametrization_that_shrink_folded(kind):
    sparsified(model := wrapped(kind).eval(), SEQUENCES, target=0.5)
    loaded = load(wrapped(kind).eval(), shrink(model, SEQUENCES).state_dict())
    torch.testing.assert_close(loaded(SEQUENCES), model(SEQUENCES))


@pytest.mark.parametrize(
    ("saved", "error", "message"),
    [
        (mlp(4, 6, 5, 2).state_dict(), ValueError, "the model lacks 4.weight"),
        (mlp(4, 6).state_dict(), ValueError, "it lacks 2.weight"),
        (mlp(4, 9, 2).state_dict(), ValueError, "too small a shape for 0.weight"),
        ({"model": mlp(4, 6, 2).state_dict(), "epoch": 3}, TypeError, "the keys model, epoch"),
        (mlp(4, 6, 2), TypeError, "is a Sequential"),
        ("nowhere.pt", FileNotFoundError, "nowhere.pt does not exist"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(saved, error, message):
    model = mlp(4, 8, 2)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(error, match=message):
        load(model, saved)
    assert_same_bits(model.state_dict(), before)
