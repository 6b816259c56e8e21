"""Reports and paths, against counts by hand."""

import pytest
import torch
from models import MODELS, build, conv, fit, matrices, mlp, zeros
from oracles import normal
from runs import every_optimizer
from torch import nn

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox.sparsify import regularization_path, report


@pytest.mark.parametrize("name", MODELS)
def test_the_figure_equals_a_direct_count(name):
    model, x = build(name)
    for p in model.parameters():
        p.data[normal(*p.shape) > 0.3] = 0
    found = report(model, x)
    assert found.sparsity == zeros(*matrices(model))
    assert found.parameters == sum(p.numel() for p in model.parameters())
    assert f"{found.sparsity:.2%}" in str(found).splitlines()[-1]
    assert len(found.plot().axes) == len(matrices(model))


def test_a_convolution_and_a_linear_layer_by_hand():
    model = nn.Sequential(conv(3, 4, stride=2), nn.Flatten(), nn.Linear(64, 2, bias=False))
    model[0][0].weight.data[1] = 0
    found = report(model, torch.ones(1, 3, 8, 8))
    assert found.layers == (
        ("0.0.weight", (4, 3, 3, 3), 27, 1, 112, 108 * 16),
        ("2.weight", (2, 64), 0, 0, 128, 128),
    )
    assert (found.parameters, found.multiply_adds) == (112 + 8 + 128, 108 * 16 + 128)
    assert model[0][1].num_batches_tracked == 0
    assert report(model).multiply_adds is None
    assert "multiply-adds" not in str(report(model))


def test_attention_counts_its_projections_and_its_products():
    layer = nn.TransformerEncoderLayer(8, 2, 12, batch_first=True)
    assert report(layer, torch.ones(1, 5, 8)).multiply_adds == 5 * (4 * 64 + 2 * 96) + 2 * 25 * 8


def test_a_model_with_no_weights_is_an_error():
    with pytest.raises(ValueError, match="no weights"):
        report(nn.LayerNorm(3))


@every_optimizer
def test_a_path_follows_the_soft_threshold(make):
    layer, lasso, goal = nn.Linear(4, 1, bias=False), R.L1(1.0), torch.tensor([[0.5, -1.5, 2.5, 6]])
    optimizer = make(layer.parameters(), 0.3, regularizer=1.0 * lasso)

    def train():
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
        for _ in range(200):
            optimizer.zero_grad()
            (layer.weight - goal).square().sum().div(2).backward()
            optimizer.step()
            scheduler.step()

    path = regularization_path(
        layer, optimizer, lasso, torch.arange(4), train=train, evaluate=lambda: layer.weight[0, 3]
    )
    assert path.sparsities == (0, 0.25, 0.5, 0.75)
    assert path.scores == pytest.approx([6, 5, 4, 3], abs=0.02)
    assert list(path.plot().axes[0].lines[0].get_xdata()) == list(path.sparsities)


@pytest.mark.parametrize(
    ("registered", "strengths", "message"),
    [(False, [1], "Register that very object"), (True, [], "empty"), (True, [1, -1], "at least 0")],
)
def test_a_bad_path_is_refused_before_training(registered, strengths, message):
    model, lasso = mlp(2, 2), R.L1(0.5)
    optimizer = hj.HJProxSGD(model.parameters(), regularizer=lasso if registered else R.L1(0.5))
    jobs = {"train": lambda: fit(model, optimizer, torch.ones(2), 1), "evaluate": float}
    with pytest.raises(ValueError, match=message):
        regularization_path(model, optimizer, lasso, strengths, **jobs)
    assert not optimizer.state
    assert lasso.weight == 0.5
