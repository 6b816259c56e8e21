"""Shrinking models that route, hook, cache and branch, as people's do."""

import warnings

import pytest
import torch
from models import IMAGES, Net, mlp, size
from oracles import normal
from runs import assert_same_bits
from torch import nn
from zoo import halved, sparsified

from torch_hjprox.sparsify import load, shrink

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS, SEQUENCES = normal(5, 8).float(), normal(2, 5, 16).float()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def routed(m, x):
    y, choices = torch.zeros_like(x), m.router(x).argmax(-1)
    for number in choices.unique():
        y[choices == number] = m.experts[number](x[choices == number])
    return y


def branching(m, x):
    return m.experts[int(m.router(x).sum() > m.router(x).sum() - 1)](x)


@pytest.mark.parametrize("forward", [routed, branching])
def test_a_unit_that_is_silent_for_the_few_tokens_of_its_expert_stays(forward):
    experts = nn.ModuleList(mlp(8, 32, 8) for _ in range(6))
    model = Net(forward, router=nn.Linear(8, 6), experts=experts)
    assert size(shrink(model, ROWS)) == size(model)
    for expert in experts:
        expert[2].weight.data[:, :5] = 0
    small, x = shrink(model, ROWS), normal(200, 8, seed=1).float()
    assert {expert[0].out_features for expert in small.experts} == {27, 32}  # some are not reached
    torch.testing.assert_close(small(x), model(x))


class Tapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.aux, self.features = mlp(8, 12, 12, 3), nn.Linear(12, 3), {}
        self.body[1].register_forward_hook(lambda _, __, y: self.features.update(first=y))
        self.join = lambda y: y + self.aux(self.features["first"])

    def forward(self, x):
        return self.join(self.body(x))


def test_hooks_and_lambdas_that_close_over_the_model():
    small = halved(Tapped(), ROWS)
    assert small.aux.in_features == small.body[0].out_features < 12
    torch.testing.assert_close(load(Tapped(), small.state_dict())(ROWS), small(ROWS))


def test_a_forward_that_turns_autocast_on():
    forward = torch.autocast("cpu", torch.bfloat16)(lambda m, x: m.body(x).float())
    model = Net(forward, body=mlp(8, 12, 3, activation=nn.Sigmoid))
    model.body[0].weight.data[:5] = 0
    small = shrink(model, ROWS)
    assert small.body[0].out_features == 7
    torch.testing.assert_close(small(ROWS), model(ROWS), atol=0.02, rtol=0)


def test_a_buffer_that_the_forward_writes_to_is_left_as_it_was():
    def remembering(m, x):
        m.last.copy_(x.detach())
        return m.body(x)

    model = Net(remembering, body=mlp(8, 6, 2))
    model.register_buffer("last", torch.zeros_like(ROWS))
    model.body[0].weight.data[0] = 0
    assert_same_bits(shrink(model, ROWS).last, torch.zeros_like(ROWS))
    assert not model.last.any()


class Reshaping(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden_size, self.a, self.b = 12, nn.Linear(8, 12), mlp(12, 12, 3)

    def forward(self, x):
        return self.b(self.a(x).relu().view(-1, self.hidden_size))


def test_a_stored_width_that_could_mean_either_of_two_layers():
    with pytest.warns(UserWarning, match="number built in: a.weight"):
        small = halved(Reshaping(), ROWS)
    assert (small.a.out_features, small.b[0].out_features) == (12, 6)
    torch.testing.assert_close(load(Reshaping(), small.state_dict())(ROWS), small(ROWS))

    model = Reshaping()
    model.b[0].weight.data[:, :2] = model.b[2].weight.data[:, :5] = 0
    with pytest.warns(UserWarning, match="After it, set hidden_size = 10"):
        torch.testing.assert_close(shrink(model, ROWS)(ROWS), model(ROWS))


def test_a_head_or_a_cache_that_the_examples_do_not_reach():
    heads = {"used": nn.Linear(12, 2), "other": mlp(12, 7, 2), "apart": mlp(5, 12, 2)}
    model = Net(lambda m, x: m.used(m.body(x)), body=nn.Linear(8, 12), **heads)
    model.cache = torch.zeros(3, 12)
    model.used.weight.data[:, :4] = 0
    with pytest.warns(UserWarning, match="do not reach cache, other.0.weight, which kept"):
        shrink(model, ROWS)


def test_a_hand_written_recurrent_cell():
    def unrolled(m, x):
        state = torch.zeros(len(x), m.hidden_size)
        for token in x.unbind(1):
            state = m.cell(torch.cat([token, state], 1)).tanh()
        return m.head(state).log_softmax(-1)

    model = Net(unrolled, cell=nn.Linear(26, 10), head=nn.Linear(10, 3))
    model.hidden_size = 10
    assert halved(model, SEQUENCES).cell.weight.shape == (5, 21)


def test_layers_that_store_a_width_and_no_tensor():
    layers = [
        nn.Linear(8, 32),
        nn.Unflatten(1, (8, 2, 2)),
        nn.Conv2d(8, 8, 1),
        nn.InstanceNorm2d(8),
    ]
    layers += [nn.Conv2d(8, 16, 1), nn.GroupNorm(8, 16, affine=False), nn.Conv2d(16, 3, 1)]
    small = halved(nn.Sequential(*layers), ROWS, uniform=True)
    assert small[1].unflattened_size[0] == small[2].in_channels < 8
    assert small[3].num_features == small[2].out_channels < 8
    assert 2 * small[5].num_groups == small[4].out_channels < 16


def test_graph_attention_whose_heads_are_as_many_as_they_are_wide():
    def attend(m, x):
        h = m.linear(x).view(-1, m.heads, m.out_channels)
        scores = (h * m.att).sum(-1)
        weights = (scores[:, None] * scores).softmax(1)
        return m.head(torch.einsum("ijh,jhd->ihd", weights, h).flatten(1))

    model = Net(attend, linear=nn.Linear(8, 16), head=nn.Linear(16, 3))
    model.heads, model.out_channels, model.att = 4, 4, nn.Parameter(torch.randn(1, 4, 4))
    small = halved(model, ROWS)
    assert (small.heads, small.out_channels) == (2, 4)


@pytest.mark.parametrize("scripted", [False, True])
def test_an_encoder_with_fewer_heads_gives_the_same_at_its_padding(scripted):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 4, 32, batch_first=True), 2)
    small, padding = halved(model, SEQUENCES, structure="heads"), torch.arange(10).view(2, 5) > 7
    assert size(small) < size(model)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # nested tensors are a prototype, and TorchScript is old
        small = torch.jit.script(small) if scripted else small
        found, wanted = (m(SEQUENCES, src_key_padding_mask=padding) for m in (small, model))
    torch.testing.assert_close(found, wanted)


def test_a_checkpoint_with_fewer_classes_warns():
    def make(classes):
        return nn.Sequential(nn.Conv2d(3, 12, 8), nn.Flatten(), nn.Linear(12, classes))

    sparsified(model := make(4), IMAGES, target=0.25)
    with pytest.warns(UserWarning, match="2.weight has 4 outputs, where the model has 10"):
        load(make(10), shrink(model, IMAGES).state_dict())


def test_a_state_dict_that_needs_the_weights_does_not_stop_shrink():
    def add_the_norm(module, state_dict, *_):
        state_dict["norm"] = torch.tensor(module[0].weight.norm().item())

    model = mlp(8, 6, 2)
    model.register_state_dict_post_hook(add_the_norm)
    model[0].weight.data[:2] = 0
    with pytest.warns(UserWarning, match="sparsify.load may not restore"):
        assert shrink(model, ROWS)[0].out_features == 4
