"""What counts as a unit in small hand-written models, and what keeps one from going."""

import copy
import itertools
import math
import pickle

import pytest
import torch
from models import IMAGES, Net, conv, mlp, with_statistics
from oracles import normal
from torch import nn
from torch.nn import functional as F
from zoo import halved

from torch_hjprox.sparsify import report, shrink

ROWS, SEQUENCES = normal(5, 8).float(), normal(2, 5, 16).float()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def between(middle, before=12, after=12):
    return nn.Sequential(nn.Linear(8, before), middle, nn.Linear(after, 3))


def gate(split):
    return Net(lambda m, x: math.prod(split(x)))


@pytest.mark.parametrize(
    "middle",
    [nn.GLU(), gate(lambda x: x.chunk(2, -1)), gate(lambda x: (x[..., ::2], x[..., 1::2]))],
    ids=["glu", "halves", "interleaved"],
)
def test_the_two_halves_of_a_fused_gate_go_together(middle):
    small = halved(between(middle, 12, 6), ROWS)
    assert (small[0].out_features, small[2].in_features) == (6, 3)


def test_group_norms_and_grouped_convolutions_lose_whole_groups():
    layers = [nn.Conv2d(3, 16, 1), nn.GroupNorm(8, 16), nn.Conv2d(16, 24, 3, groups=4)]
    small = halved(nn.Sequential(*layers, nn.ReLU(), nn.Conv2d(24, 2, 1)), IMAGES)
    assert (small[1].num_groups, small[1].num_channels) == (4, 8)
    assert (small[2].groups, small[2].in_channels, small[2].out_channels) == (2, 8, 12)


def test_a_pixel_shuffle_loses_whole_squares():
    model = nn.Sequential(nn.Conv2d(3, 24, 1), nn.PixelShuffle(2), nn.Conv2d(6, 3, 3))
    assert halved(model, IMAGES)[0].out_channels == 12


@pytest.mark.parametrize("kind", [nn.LSTMCell, nn.GRUCell, nn.RNNCell])
def test_a_cell_in_a_loop(kind):
    def unrolled(m, x):
        state = None
        for token in x.unbind(1):
            state = m.cell(token, state)
        return m.head(state[0] if kind is nn.LSTMCell else state)

    small = halved(Net(unrolled, cell=kind(16, 10), head=nn.Linear(10, 2)), SEQUENCES)
    assert (small.cell.hidden_size, small.head.in_features) == (5, 5)


class Block(nn.Module):
    """Attention and a feed-forward layer in one module, with every size stored."""

    def __init__(self, head_size_from_input=False):
        super().__init__()
        self.n_head, self.width, self.head_size_from_input = 4, 16, head_size_from_input
        self.qkv, self.out = nn.Linear(16, 48), nn.Linear(16, 16)
        self.up, self.down = nn.Linear(16, 64), nn.Linear(64, 16)

    def forward(self, x):
        width = x.shape[-1] if self.head_size_from_input else self.width
        parts = self.qkv(x).view(*x.shape[:2], 3, self.n_head, width // self.n_head)
        heads = F.scaled_dot_product_attention(*parts.permute(2, 0, 3, 1, 4), is_causal=True)
        x = x + self.out(heads.transpose(1, 2).reshape(*x.shape[:2], width))
        return x + self.down(self.up(x).relu())


@pytest.mark.parametrize(
    ("structure", "heads", "neurons"), [("heads", 2, 64), ("channels", 4, 32), (["heads"], 2, 64)]
)
def test_heads_and_channels_go_only_if_they_are_named(structure, heads, neurons):
    small = halved(Block(), SEQUENCES, structure=structure)
    assert (small.n_head, small.width, small.up.out_features) == (heads, 4 * heads, neurons)


def test_heads_that_have_to_fill_the_width_stay_with_a_warning():
    with pytest.warns(UserWarning, match="has their number built in: qkv.weight"):
        small = halved(Block(head_size_from_input=True), SEQUENCES)
    assert (small.n_head, small.up.out_features) == (4, 32)


@torch.library.custom_op("test_units::running_sum", mutates_args=())
def running_sum(x: torch.Tensor) -> torch.Tensor:
    return x.cumsum(-1)


def test_an_unknown_operation_blocks_only_what_it_touches():
    model = nn.Sequential(nn.Linear(8, 6), Net(lambda m, x: running_sum(x)), mlp(6, 10, 2))
    model[0].weight.data[:2] = model[2][0].weight.data[:4] = 0
    with pytest.warns(UserWarning, match="2 in 0: the model mixes its channels"):
        small = shrink(model, ROWS)
    assert (small[0].out_features, small[2][0].out_features) == (6, 6)


def test_a_check_on_the_activations_blocks_nothing():
    def checked(m, x):
        assert x.isfinite().all()
        return x if x.abs().max() < 1e6 else -x

    assert halved(between(Net(checked)), ROWS)[0].out_features == 6


def test_a_head_that_runs_only_in_training_is_cut_too():
    def forward(m, x):
        h = m.body(x)
        return m.head(h) + m.aux(h) if m.training else m.head(h)

    layers = {"body": conv(3, 8), "head": nn.Conv2d(8, 2, 1), "aux": nn.Conv2d(8, 2, 1)}
    model = with_statistics(Net(forward, **layers))
    small = halved(model, IMAGES)
    assert small.aux.in_channels == 4
    torch.testing.assert_close(small.train()(IMAGES), model.train()(IMAGES))


def test_a_layer_that_is_called_twice():
    shared = mlp(8, 12, 8)
    assert (
        halved(nn.Sequential(shared, nn.Tanh(), shared), ROWS, exclude="0.2")[2][0].out_features
        == 6
    )


def test_a_layer_that_gains_a_bias_and_loses_outputs():
    layers = [nn.Linear(8, 6), nn.Sigmoid(), nn.Linear(6, 6, bias=False), nn.Tanh()]
    model = nn.Sequential(*layers, nn.Linear(6, 2))
    model[0].weight.data[:2] = model[4].weight.data[:, :3] = 0
    small = shrink(model, ROWS)
    assert (small[2].weight.shape, small[2].bias.shape) == ((3, 4), (3,))
    torch.testing.assert_close(small(ROWS), model(ROWS))


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("options", [{}, {"kdim": 6, "vdim": 6, "bias": False}])
def test_torchs_attention_takes_every_argument_with_fewer_heads(batch_first, options):
    dense = nn.MultiheadAttention(16, 4, batch_first=batch_first, **options).eval()
    dense.out_proj.weight.data[:, 4:12] = 0
    query, key = normal(3, 3, 16).float(), normal(3, 3, dense.kdim, seed=1).float()
    wrapper = Net(lambda m, x: m.attention(x, key, key)[0], attention=dense)
    small = pickle.loads(pickle.dumps(shrink(wrapper, query).attention))
    assert (small.num_heads, small.state_dict().keys()) == (2, dense.state_dict().keys())
    causal, padding = torch.ones(3, 3).triu(1).bool(), torch.eye(3).bool() & (torch.arange(3) > 0)
    masks = [{}, {"attn_mask": causal, "is_causal": True}, {"attn_mask": normal(3, 3).float()}]
    masks += [{"key_padding_mask": padding, "attn_mask": causal}]
    for mask, weights in itertools.product(masks, (False, True)):
        arguments = {**mask, "need_weights": weights, "average_attn_weights": False}
        (y, found), (wanted, all_heads) = (m(query, key, key, **arguments) for m in (small, dense))
        torch.testing.assert_close(y, wanted)
        torch.testing.assert_close(found, all_heads[:, [0, 3]] if weights else None)
    unbatched = query[0], key[0], key[0], padding[1]
    torch.testing.assert_close(small(*unbatched)[0], dense(*unbatched)[0])


def test_the_report_says_what_can_be_cut_and_why_the_rest_cannot():
    model = nn.Sequential(nn.Linear(8, 10), nn.Softmax(-1), nn.Linear(10, 10), mlp(10, 5, 2))
    model.insert(3, nn.LayerNorm(10))
    found = report(model, ROWS)
    assert found.cuttable == pytest.approx(60 / 240)
    assert found.obstacles == pytest.approx(
        {
            "2.weight, since a LayerNorm mixes its channels": 100 / 240,
            "0.weight, since a Softmax mixes its channels": 80 / 240,
        }
    )
    assert str(found).startswith("25.0% of the multiply-adds are in layers that can be cut.\n41.7%")
    assert report(model).cuttable is None


def test_the_report_times_a_model_beside_the_dense_one(monkeypatch):
    clock = [0.0]

    def taking(seconds):
        def forward(m, x):
            clock[0] += seconds * (100 if m.training else 1)
            return m.layer(x)

        return Net(forward, layer=nn.Linear(8, 2))

    monkeypatch.setattr("torch_hjprox.sparsify.timing.time.perf_counter", lambda: clock[0])
    small, dense = taking(0.25), taking(0.625)
    before = copy.deepcopy(small.state_dict())
    found = report(small, ROWS, dense=dense)
    assert found.speedup == (2.5, 2.5, 2.5)
    assert "2.50 times as fast" in str(found)
    assert (small.training, dense.training) == (True, True)
    torch.testing.assert_close(small.state_dict(), before)
    with pytest.raises(ValueError, match="needs example_inputs"):
        report(small, dense=dense)
