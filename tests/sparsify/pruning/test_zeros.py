"""Scattered zeros: where they fall, and how good the fit is."""

import copy
import itertools

import pytest
import torch
from pruning_cases import correlated, distance, gpt2, images, llama, mlp, pruned, resnet, tokens
from torch import nn
from torch.nn.utils import prune as torch_prune

from torch_hjprox import regularizers as R

CASES = {
    "mlp": lambda: (mlp(16, 32, 16, 4), correlated(512, 16).split(256), correlated(256, 16)),
    "gpt2": lambda: (gpt2(), tokens(), tokens()[0]),
    "llama": lambda: (llama(), tokens(), tokens()[0]),
    "resnet": lambda: (resnet(), images(), images()[0]),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_it_meets_the_target_and_beats_magnitude_pruning_on_new_data(case):
    dense, batches, new = case()
    model, report = pruned(dense, batches, target=0.6)
    names = [layer.name for layer in report.layers]
    weights = torch.cat([model.get_parameter(name).flatten() for name in names])
    assert (weights == 0).sum() == round(0.6 * len(weights))
    peer = copy.deepcopy(dense)
    for name in names:
        torch_prune.l1_unstructured(peer.get_submodule(name.removesuffix(".weight")), "weight", 0.6)
    assert distance(model, dense, new) < 0.8 * distance(peer, dense, new)


@pytest.mark.parametrize(("case", "dim"), [("gpt2", 0), ("llama", 1), ("resnet", 1)])
def test_two_of_each_four_inputs_go(case, dim):
    dense, batches, _ = CASES[case]()
    model, report = pruned(dense, batches, structure="2:4")
    assert len(report.layers) >= 5
    for layer in report.layers:
        fours = model.get_parameter(layer.name).unflatten(dim, (-1, 4))
        assert ((fours == 0).sum(dim + 1) == 2).all()


def test_it_comes_near_the_best_subset():
    x, dense = correlated(400, 8), nn.Linear(8, 1)
    design, y = torch.cat([x, torch.ones(400, 1)], 1), dense(x).detach()

    def error(subset):
        columns = design[:, [*subset, 8]]
        return float((columns @ torch.linalg.lstsq(columns, y).solution - y).norm() / y.norm())

    errors = sorted(map(error, itertools.combinations(range(8), 4)))
    assert distance(pruned(dense, [x])[0], dense, x) < errors[7]  # the best tenth of 70


def test_copied_constant_and_dead_inputs_go_for_free():
    def draw():
        x = torch.randn(400, 3)
        return torch.cat([x, x, torch.zeros(400, 1), torch.full((400, 1), 3.0)], 1)

    dense = nn.Linear(8, 6)
    model, _ = pruned(dense, [draw()], target=5 / 8)
    assert not model.weight[:, 6:].any()
    assert distance(model, dense, draw()) < 0.1  # without the copies' help it would be about 0.5


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.loud, self.quiet = nn.Linear(16, 16), nn.Linear(16, 16)

    def forward(self, x):
        return self.loud(x).tanh() + 0.05 * self.quiet(x).tanh()


def test_the_layer_that_matters_less_loses_more_but_is_not_emptied():
    _, report = pruned(Branches(), [torch.randn(256, 16)])
    loud, quiet = (layer.sparsity for layer in report.layers)
    assert (loud, quiet) == pytest.approx((0.125, 0.875), abs=0.01)


def test_the_report_has_each_layers_error_and_plots():
    dense, x = mlp(16, 32, 4), correlated(256, 16)
    model, report = pruned(dense, x.split(100))
    expected = [distance(model[:end], dense[:end], x) for end in (1, 3)]
    assert [layer.error for layer in report.layers] == pytest.approx(expected, rel=1e-4)
    assert [layer.samples for layer in report.layers] == [256, 256]
    assert f"{expected[1]:.2%}" in repr(report).splitlines()[2]
    assert [bar.get_width() for bar in report.plot().axes[1].patches] == pytest.approx(
        expected, 1e-4
    )


def test_batch_norms_give_their_old_mean_and_variance():
    dense, batches = resnet(), images()
    model, _ = pruned(dense, batches, target=0.8)
    x = torch.cat(batches)
    for end in (2, 6):
        found, wanted = (torch.std_mean(m[:end](x), (0, 2, 3)) for m in (model, dense))
        torch.testing.assert_close(found[1], wanted[1], atol=1e-3, rtol=0)
        assert (found[0] / wanted[0]).median().item() == pytest.approx(1, abs=0.02)
        assert not torch.equal(model[end - 1].running_var, dense[end - 1].running_var)


def test_pruning_again_goes_further():
    x = correlated(256, 16)
    once, _ = pruned(mlp(16, 32, 4), [x])
    assert pruned(once, [x], target=0.75)[1].sparsity == 0.75
    assert pruned(once, [x], target=0.25)[1].sparsity >= 0.5


@pytest.mark.parametrize("penalty", [R.L1(1.0), lambda w: w.abs().sqrt().sum()], ids=["L1", "root"])
def test_a_penalty_on_entries_is_steered_to_the_target(penalty):
    dense, x = nn.Linear(16, 16), correlated(256, 16)
    (model, report), (default, _) = pruned(dense, [x], regularizer=penalty), pruned(dense, [x])
    assert report.sparsity == 0.5
    assert not torch.equal(model.weight == 0, default.weight == 0)
    assert distance(model, dense, x) < 0.15


def test_a_penalty_on_groups_gives_whole_blocks_of_zeros():
    def tiles(w):
        return w.reshape(4, 4, 8, 2).transpose(1, 2).reshape(32, 8)

    def penalty(w):
        return tiles(w).norm(dim=1).sum()

    model, report = pruned(nn.Linear(16, 16), [correlated(256, 16)], regularizer=penalty)
    assert report.sparsity == 0.5
    assert (~tiles(model.weight).any(1)).sum() >= 15


def test_a_constraint_holds_beside_the_zeros():
    box = R.Box(-0.1, 0.1)
    model, report = pruned(nn.Linear(16, 16), [correlated(256, 16)], regularizer=box)
    assert report.sparsity == 0.5
    assert model.weight.abs().max().item() == pytest.approx(0.1)
