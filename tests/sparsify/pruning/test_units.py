"""Whole channels and heads, and `shrink` after them."""

import copy
import itertools

import pytest
import torch
from pruning_cases import correlated, distance, gpt2, images, llama, mlp, pruned, resnet, tokens
from torch import nn

from torch_hjprox import regularizers as R
from torch_hjprox import sparsify

BOTH = ("channels", "heads")


def encoder():
    return nn.TransformerEncoderLayer(16, 4, 32, batch_first=True).eval()


CASES = {
    "gpt2": (gpt2, tokens, "parameters"),
    "llama": (llama, tokens, "multiply_adds"),
    "resnet": (resnet, images, "multiply_adds"),
    "encoder": (encoder, lambda: [correlated(240, 16).view(20, 12, 16)], "parameters"),
}


@pytest.mark.parametrize(("make", "draw", "measure"), CASES.values(), ids=CASES)
def test_shrink_gives_the_target_and_the_same_outputs(make, draw, measure):
    dense, batches = make(), draw()
    model, _ = pruned(dense, batches, target=0.3, structure=BOTH, measure=measure)
    x = batches[0]
    small = sparsify.shrink(model, x)
    before, after = (getattr(sparsify.report(m, x), measure) for m in (dense, small))
    assert 1 - after / before == pytest.approx(0.3, abs=0.02)
    assert distance(small, model, x) < 1e-4

    unfitted = copy.deepcopy(dense)
    for ours, theirs in zip(model.parameters(), unfitted.parameters(), strict=True):
        theirs.data[ours == 0] = 0
    new = draw()[0]
    assert distance(small, dense, new) < 0.95 * distance(unfitted, dense, new)


def test_it_keeps_nearly_the_best_neurons_and_refits_them_by_least_squares():
    dense, x = mlp(4, 8, 3).requires_grad_(False), torch.randn(2000, 4)
    hidden, y = torch.cat([dense[:2](x), torch.ones(2000, 1)], 1), dense(x)

    def error(subset):
        columns = hidden[:, [*subset, 8]]
        return float((columns @ torch.linalg.lstsq(columns, y).solution - y).norm() / y.norm())

    model, _ = pruned(dense, [x], structure="channels")
    kept = model[2].weight.any(0).nonzero()[:, 0].tolist()
    assert model[0].weight.any(1).nonzero()[:, 0].tolist() == kept
    assert distance(model, dense, x) == pytest.approx(error(kept), rel=0.01)
    assert error(kept) <= sorted(map(error, itertools.combinations(range(8), 4)))[2]


def test_a_copied_head_goes_for_free_though_it_is_the_largest():
    dense, batches = gpt2(n_layer=1).requires_grad_(False), tokens()
    attention = dense.transformer.h[0].attn
    heads = attention.c_attn.weight.view(16, 3, 4, 4)
    heads[:, :, 3] = heads[:, :, 1]
    attention.c_proj.weight.view(4, 4, 16)[[1, 3]] *= 2
    model, _ = pruned(dense, batches, target=0.25, structure="heads")
    assert model.transformer.h[0].attn.c_proj.weight.view(4, -1).any(1)[[1, 3]].sum() == 1
    assert distance(model, dense, tokens()[0]) < 0.05


def widths(model):
    return [int(block.mlp.c_proj.weight.any(1).sum()) for block in model.transformer.h]


def test_widths_are_uneven_unless_uniform():
    dense, batches = gpt2(), tokens()
    dense.transformer.h[1].mlp.c_proj.weight.data *= 0.01
    options = {"structure": "channels", "round_to": 8}
    assert widths(pruned(dense, batches, **options)[0]) == [56, 8]
    assert widths(pruned(dense, batches, uniform=True, **options)[0]) == [32, 32]


def test_an_excluded_layer_keeps_its_outputs_and_may_lose_inputs():
    model, report = pruned(
        mlp(8, 16, 16, 2), [torch.randn(99, 8)], structure="channels", exclude="2"
    )
    assert model[2].weight.any(1).all()
    assert model[2].weight.any(0).sum() == 8
    assert report.skipped["2.weight"] == "it is excluded"


def test_a_regularizer_can_choose_the_units():
    dense, x = mlp(16, 32, 8), correlated(512, 16)
    model, _ = pruned(dense, [x], structure="channels", regularizer=R.L1(1.0))
    assert sparsify.shrink(model, x)[0].out_features == 16
    assert distance(model, dense, x) < 0.25


def test_a_model_with_no_heads_is_explained():
    with pytest.raises(ValueError, match=r"(?s)nothing to prune.*structure does not name"):
        pruned(mlp(8, 16, 2), [torch.randn(99, 8)], structure="heads")
