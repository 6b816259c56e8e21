"""`measure`, `round_to` and `uniform`, against counts of the shrunk model."""

import copy

import pytest
import torch
from models import IMAGES, Net, build, fit, mlp, size
from oracles import normal
from torch import nn
from zoo import ZOO, sparsified

from torch_hjprox.sparsify import Sparsifier, report, shrink

ROWS = normal(5, 20).float()


def widths(model):
    return [layer.out_features for layer in model.modules() if isinstance(layer, nn.Linear)]


def shrunk(model, x, **options):
    sparsified(model, x, **options)
    return shrink(model, x)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("target", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("round_to", [1, 8])
def test_a_share_of_the_parameters_or_of_the_work(target, round_to):
    options = {"target": target, "round_to": round_to}
    model = mlp(20, 256, 128, 192, 4)
    small = shrunk(model, ROWS, measure="parameters", **options)
    assert size(small) / size(model) == pytest.approx(1 - target, abs=0.02)
    small = shrunk(mlp(20, 256, 128, 192, 4), ROWS, measure="multiply_adds", **options)
    a, b, c, _ = widths(small)
    work = (20 * a + a * b + b * c + c * 4) / (20 * 256 + 256 * 128 + 128 * 192 + 192 * 4)
    assert work == pytest.approx(1 - target, abs=0.02)
    assert a % round_to == b % round_to == c % round_to == 0


def test_a_width_that_is_not_a_multiple_is_rounded_or_left_whole():
    small = shrunk(mlp(20, 100, 12, 100, 4), ROWS, target=0.4, measure="parameters", round_to=16)
    a, b, c, _ = widths(small)
    assert (a % 16, b, c % 16) == (0, 12, 0)


def test_round_to_counts_channels_where_a_unit_has_several():
    layers = nn.Conv2d(3, 64, 1), nn.GroupNorm(16, 64), nn.Conv2d(64, 2, 1)
    small = shrunk(nn.Sequential(*layers), IMAGES, target=0.25, round_to=16)
    assert small[0].out_channels == 48


@pytest.mark.parametrize("uniform", [False, True])
def test_repeated_blocks_keep_one_shape_under_uniform(uniform):
    def forward(m, x):
        for block in m.blocks:
            x = x + block(x)
        return x

    model = Net(forward, blocks=nn.ModuleList(mlp(20, 40, 20) for _ in range(3)))
    model.blocks[1][2].weight.data[:, :30] *= 0.01
    kept = widths(shrunk(model, ROWS, target=0.5, uniform=uniform))[::2]
    assert sum(kept) == 60
    assert kept == [20, 20, 20] if uniform else kept[1] < 15


def test_a_layer_of_small_weights_does_not_collapse():
    model = mlp(20, 64, 64, 64, 4)
    model[2].weight.data *= 1e-4
    assert min(widths(shrunk(model, ROWS, target=0.5, measure="multiply_adds"))[:3]) >= 16


def test_a_target_that_cannot_be_met_warns_before_training():
    model, inputs = ZOO["vit"]
    with pytest.warns(UserWarning, match=r"target=0.9 is more than can be cut.*multiply-adds"):
        sparsified(model(), inputs(0), target=0.9, measure="multiply_adds")
    with pytest.warns(UserWarning, match="falls between the widths.*16 of the 32 units.*50.0%"):
        sparsified(mlp(20, 32, 2), ROWS, target=0.4, round_to=16)


@pytest.mark.filterwarnings("error")
def test_a_run_resumes_only_with_its_own_options():
    def start(**options):
        model, x = build("residual")
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        options |= {"target": 0.5, "steps": 6, "structure": "channels", "example_inputs": x}
        return model, optimizer, x, Sparsifier(model, optimizer, **options)

    model, optimizer, x, _ = start(measure="multiply_adds")
    fit(model, optimizer, x, 3)
    other, resumed, _, _ = start(measure="multiply_adds")
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    with pytest.raises(ValueError, match="measure='multiply_adds', not"):
        start()[1].load_state_dict(optimizer.state_dict())
    fit(model, optimizer, x, 4)
    fit(other, resumed, x, 4)
    torch.testing.assert_close(other.state_dict(), model.state_dict(), atol=0, rtol=0)
    left = report(shrink(model, x), x).multiply_adds / report(model, x).multiply_adds
    assert left == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "flops"}, "measure must be one of"),
        ({"round_to": 0}, "round_to"),
        ({"uniform": "yes"}, "True or False"),
        ({"structure": ("channels", "weights")}, "structure must be one of"),
        ({"structure": ()}, "structure must be one of"),
        ({"structure": "weights", "round_to": 8}, "round_to=8 is for cutting whole units"),
        ({"structure": "heads"}, "no heads that can be removed"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sparsified(mlp(20, 8, 2), ROWS, target=0.5, **options)
