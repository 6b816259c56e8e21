"""`Sparsifier`, `report` and `shrink` on weights that are not a plain ``layer.weight``."""

import copy
import pickle

import pytest
import torch
from layer_kinds import OTHERS, SEQUENCES, WRAPPERS, Experts, Recurrent, used_weights, wrapped
from models import Net, fit, mlp, zeros
from runs import assert_same_bits
from torch import nn
from torch.nn.utils import parametrizations, prune

import torch_hjprox as hj
from torch_hjprox.sparsify import Sparsifier, report, shrink

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:LSTM with projections")


def sparsify(model, steps=5, **options):
    optimizer = hj.HJProxAdam(model.parameters(), 0.01)
    sparsifier = Sparsifier(model, optimizer, steps=steps, **options)
    fit(model, optimizer, SEQUENCES, steps + 2)
    optimizer.finalize()
    return sparsifier


def has_two_of_four(weight, dim=-1):
    return ((weight == 0).movedim(dim, -1).reshape(-1, 4).sum(1) >= 2).all()


@pytest.mark.parametrize("kind", OTHERS)
def test_recurrent_stacked_and_bilinear_weights_reach_the_target(kind):
    torch.manual_seed(0)
    model = OTHERS[kind][0]()
    sparsifier = sparsify(model, target=0.9)
    left_out = ["up_bias", "token"] if kind == "experts" else []
    weights = [p for name, p in model.named_parameters() if p.ndim > 1 and name not in left_out]
    assert zeros(*weights) == pytest.approx(0.9, abs=2e-3)
    assert list(sparsifier.skipped) == left_out
    assert all(model.get_parameter(name).all() for name in left_out)


@pytest.mark.parametrize("kind", OTHERS)
def test_their_multiply_adds_are_counted(kind):
    build, expected = OTHERS[kind]
    found = report(build(), SEQUENCES)
    assert found.multiply_adds == sum(row.multiply_adds for row in found.layers) == expected


def test_each_weight_of_a_module_has_its_own_multiply_adds():
    rows = report(Experts(), SEQUENCES).layers
    assert [row.multiply_adds for row in rows] == [30 * 3 * 96, 30 * 3 * 48, 0, 0]
    packed = nn.utils.rnn.pack_padded_sequence(SEQUENCES, [6, 4, 2, 1, 1])
    rows = report(nn.LSTM(8, 4), packed).layers
    assert [row.multiply_adds for row in rows] == [14 * 16 * 8, 14 * 16 * 4]


@pytest.mark.parametrize("implementation", ["eager", "batched_mm", "grouped_mm"])
def test_only_the_experts_that_a_token_visits_are_counted(implementation):
    from transformers import MixtralConfig, MixtralModel

    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1, "vocab_size": 9}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "use_cache": False}
    model = MixtralModel(MixtralConfig(**sizes, **heads, experts_implementation=implementation))
    rows = {row.name: row for row in report(model, torch.arange(5)[None]).layers}
    assert rows["layers.0.mlp.experts.gate_up_proj"].multiply_adds == 5 * 2 * 16 * 64
    assert rows["layers.0.mlp.experts.down_proj"].multiply_adds == 5 * 2 * 32 * 16


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_reparametrized_weight_reaches_the_target(kind):
    model = wrapped(kind)
    sparsify(model, target=0.9)
    found = report(model, SEQUENCES)  # before a forward pass has refreshed the old forms
    weights = used_weights(model)
    assert all(weight.isfinite().all() for weight in weights)
    assert found.sparsity == zeros(*weights) == pytest.approx(0.9, abs=2e-3)
    assert [(row.name, row.multiply_adds) for row in found.layers] == [
        (f"{2 * i}.weight", 30 * weight.numel()) for i, weight in enumerate(weights)
    ]
    assert sum(row.parameters for row in found.layers) == found.parameters


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_reparametrized_weight_gets_two_of_four(kind):
    sparsify(model := wrapped(kind), target=0.5, structure="2:4")
    assert all(has_two_of_four(w) and w.isfinite().all() for w in used_weights(model))


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_reparametrized_layer_loses_channels(kind):
    model = wrapped(kind)
    sparsify(model, target=0.5, structure="channels", example_inputs=SEQUENCES)
    before = copy.deepcopy(model.state_dict())
    small = shrink(model, SEQUENCES)
    assert_same_bits(model.state_dict(), before)
    assert small[0].out_features + small[2].out_features == 14
    small = pickle.loads(pickle.dumps(small))
    small.load_state_dict(small.state_dict())
    torch.testing.assert_close(small(2 * SEQUENCES), model.eval()(2 * SEQUENCES))


def test_a_recurrent_weight_under_weight_norm():
    rnn = parametrizations.weight_norm(nn.LSTM(8, 8), "weight_hh_l0")
    sparsify(model := Recurrent(rnn, 8), target=0.8)
    expected = zeros(rnn.weight_ih_l0, rnn.weight_hh_l0, model.head.weight)
    assert report(model, SEQUENCES).sparsity == expected == pytest.approx(0.8, abs=2e-3)


def test_weight_norm_keeps_an_entry_of_each_unit_and_says_so():
    with pytest.warns(UserWarning, match="unit under weight_norm, so 339 of the 368"):
        sparsify(model := wrapped("weight_norm"), target=0.99)
    assert [int(weight.count_nonzero()) for weight in used_weights(model)] == [16, 12, 1]


def test_weight_norm_by_hand_never_divides_by_zero():
    model = Net(lambda m, x: x @ (m.weight_g * m.weight_v / m.weight_v.norm(dim=1, keepdim=True)).T)
    model.weight_v = nn.Parameter(torch.randn(10, 8) * torch.logspace(-2, 1, 10)[:, None])
    model.weight_g = nn.Parameter(torch.ones(10, 1))
    sparsify(model, target=0.85)
    assert zeros(model.weight_v) == 0.85
    assert model(SEQUENCES).isfinite().all()


def test_a_mask_is_reported_and_masked_biases_do_no_harm():
    model = mlp(8, 10, 4)
    prune.ln_structured(model[0], "weight", 0.3, n=2, dim=0)
    prune.l1_unstructured(model[0], "bias", 0.5)
    assert report(model, SEQUENCES).layers[0] == ("0.weight", (10, 8), 24, 3, 90, 30 * 80)
    small = shrink(model, SEQUENCES)
    assert small[0].out_features == 7
    torch.testing.assert_close(small(SEQUENCES), model(SEQUENCES))


def test_two_of_four_follows_the_products_of_a_custom_module():
    sparsify(model := Experts(), target=0.5, structure="2:4", example_inputs=SEQUENCES)
    assert has_two_of_four(model.up, 1)
    assert has_two_of_four(model.down, 2)
    with pytest.warns(UserWarning, match="up along dimension 2.*pass example_inputs"):
        sparsify(Experts(), target=0.5, structure="2:4")
    sparsify(model := OTHERS["lstm"][0](), target=0.5, structure="2:4")
    assert has_two_of_four(model.rnn.weight_hh_l0)


def test_what_is_left_out_is_listed():
    model = mlp(8, 8, 8, 8, 8, 4)
    parametrizations.orthogonal(model[0])
    parametrizations.weight_norm(model[6])
    model[2].requires_grad_(False)
    optimizer = hj.HJProxAdam([*model[:4].parameters(), *model[6:].parameters()])
    lines = r"fills zeros in: 0.weight.\n.*frozen: 2.weight.\n.*does not have it: 4.weight.$"
    with pytest.warns(UserWarning, match=lines):
        sparsifier = Sparsifier(model, optimizer, target=0.5, steps=2, exclude="6.weight")
    assert list(sparsifier.skipped) == ["0.weight", "2.weight", "4.weight", "6.weight"]
    fit(model, optimizer, SEQUENCES, 2)
    assert [zeros(layer.weight) for layer in model[::2]] == [0, 0, 0, 0, 0.5]


def test_layers_whose_units_cannot_go_are_listed():
    model = nn.Sequential(nn.Linear(8, 8), nn.Softmax(-1), mlp(8, 4, 3))
    with pytest.warns(UserWarning, match=r"a Softmax mixes its channels: 0.weight.$"):
        sparsify(model, target=0.5, structure="channels", example_inputs=SEQUENCES)
    assert shrink(model, SEQUENCES)[2][2].in_features == 2


@pytest.mark.parametrize("cls", [hj.HJProxAdam, hj.ProxNAGGS])
def test_weight_norm_survives_the_loss_of_a_units_only_input(cls):
    torch.manual_seed(0)
    model = mlp(8, 16, 16, 4)
    model[2].weight.data = torch.diag(torch.linspace(1, 2, 16))
    model[2].bias.data[:] = -9  # so that no gradient refills a row
    parametrizations.weight_norm(model[2])
    optimizer = cls(model.parameters(), 0.01)
    options = {"structure": "channels", "example_inputs": SEQUENCES, "exclude": "2"}
    Sparsifier(model, optimizer, target=0.5, steps=5, **options)
    fit(model, optimizer, SEQUENCES, 7)
    optimizer.finalize()
    assert model[2].weight.isfinite().all()
    assert int(model[2].weight.any(0).sum()) == 8


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_scripted_model():
    sparsify(model := torch.jit.script(mlp(8, 16, 4)), target=0.5)
    found = report(model, SEQUENCES)
    assert (found.sparsity, found.multiply_adds) == (0.5, 30 * (128 + 64))


def test_a_model_is_reported_after_torchao_has_quantized_it():
    quantization = pytest.importorskip("torchao.quantization")
    layer = nn.Sequential(nn.Linear(8, 4))
    layer[0].weight.data = torch.ones(4, 8).tril()
    quantization.quantize_(layer, quantization.Int8WeightOnlyConfig())
    assert report(layer).layers[0].zeros == 22
