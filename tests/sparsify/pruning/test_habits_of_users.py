"""`prune` on tied, routed and length-first models, and on batches as people make them."""

import copy

import pytest
import torch
from models import Net, mlp
from torch import nn
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

from torch_hjprox.sparsify import prune, shrink


@pytest.fixture
def batches():
    torch.manual_seed(0)
    return list(torch.randn(4, 128, 8))


def assert_same_weights(a, b):
    torch.testing.assert_close(a.state_dict(), b.state_dict(), atol=1e-5, rtol=0)


def test_a_weight_that_is_also_used_transposed_stays_dense(batches):
    def forward(m, x):
        return m.head(F.linear(m.tied(x).relu(), m.tied.weight.t()))

    model = Net(forward, tied=nn.Linear(8, 12), head=nn.Linear(8, 8))
    before = model.tied.weight.clone()
    with pytest.warns(UserWarning, match="also uses it transposed.*: tied.weight"):
        assert prune(model, batches, target=0.5).sparsity == 0.5
    assert torch.equal(model.tied.weight, before)
    with pytest.raises(ValueError, match="nothing to prune"):
        prune(model, batches, target=0.5, structure="heads")


def test_padding_does_not_count_in_a_square_batch_with_positions_first(batches):
    model, pruned = nn.TransformerEncoderLayer(8, 2, 16), []
    padding = torch.arange(16) >= torch.randint(2, 17, (16, 1))
    x = torch.cat(batches).view(2, 16, 16, 8)
    for fill in (0, 30):
        given = [{"src": each.masked_fill(padding.T[..., None], fill)} for each in x]
        given = [batch | {"src_key_padding_mask": padding} for batch in given]
        pruned.append(copy.deepcopy(model))
        prune(pruned[-1], given, target=0.5)
    assert_same_weights(*pruned)


def test_scattered_zeros_leave_dead_units_dead(batches):
    model = mlp(8, 32, 32, 4)
    prune(model, batches, target=0.5, structure="channels", round_to=16)
    prune(model, batches, target=0.5, structure="2:4")
    assert max(layer.out_features for layer in shrink(model, batches[0])[::2]) <= 16


def test_a_generator_may_fill_one_buffer_again(batches):
    model, buffer = mlp(8, 16, 4), torch.empty_like(batches[0])
    other = copy.deepcopy(model)
    prune(model, (buffer.copy_(x) for x in batches), target=0.5)
    prune(other, batches, target=0.5)
    assert_same_weights(model, other)


def test_batches_of_zeros_warn(batches):
    with pytest.warns(UserWarning, match="batches are all zeros"):
        prune(mlp(8, 16, 4), [0 * x for x in batches], target=0.5)


def test_experts_that_two_samples_would_miss_lose_their_share(batches):
    def routed(m, x):
        y, choices = torch.zeros_like(x), x[:, :4].argmax(-1)
        for number in choices.unique():
            y[choices == number] = m.experts[number](x[choices == number])
        return y

    def work(model):
        with FlopCounterMode(display=False) as counter:
            model(batches[0])
        return counter.get_total_flops()

    model = Net(routed, experts=nn.ModuleList(mlp(8, 32, 8) for _ in range(4)))
    prune(model, batches, target=0.3, structure="channels", measure="multiply_adds")
    assert work(shrink(model, batches[0])) / work(model) == pytest.approx(0.7, abs=0.02)


def test_attention_is_counted_at_its_full_length_when_positions_come_first(batches):
    model, given = nn.TransformerEncoderLayer(8, 4, 64), [x.view(32, 4, 8) for x in batches]
    prune(model, given, target=0.3, structure="channels", measure="multiply_adds")
    small = shrink(model, given[0])
    neurons, attention = 2 * 8, 4 * 8 * 8 + 2 * 32 * 8  # multiply-adds for each token
    left = (attention + neurons * small.linear1.out_features) / (attention + neurons * 64)
    assert left == pytest.approx(0.7, abs=0.02)
