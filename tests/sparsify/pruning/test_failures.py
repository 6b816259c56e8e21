"""Bad input, and what an error leaves behind."""

import copy
import threading

import pytest
import torch
from pruning_cases import correlated, distance, images, mlp, pruned, resnet, same_state
from torch import nn

from torch_hjprox import sparsify

X = torch.ones(4, 8)
BAD = {
    "NaN": ([X, X * torch.nan], {}, r"batches\[1\] has NaN"),
    "overflow": ([X.cumsum(0) * 1e30], {}, "0.weight hold NaN or infinity"),
    "no batches": ([], {}, "batches is empty"),
    "one tensor": (X, {}, r"samples.split\(8\)"),
    "labels": ([(X, X[:, 0])], {}, "If a loader also gives labels"),
    "a late misfit": ([X.repeat(300, 1), X[:, :3]], {}, r"failed on batches\[1\]"),
    "percent": ([X], {"target": 50}, "a fraction"),
    "structure": ([X], {"structure": "rows"}, "structure must be"),
    "2:4": ([X], {"structure": "2:4", "target": 0.7}, "pass target=0.5"),
    "all excluded": ([X], {"exclude": [nn.Linear]}, "nothing to prune"),
}


@pytest.mark.parametrize(("batches", "options", "message"), BAD.values(), ids=BAD)
def test_bad_input_is_explained_and_changes_nothing(batches, options, message):
    model = mlp(8, 8, 2)
    before = copy.deepcopy(model)
    with pytest.raises((TypeError, ValueError), match=message):
        sparsify.prune(model, batches, progress=False, **{"target": 0.5} | options)
    same_state(model, before)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_error_or_an_interrupt_half_way_leaves_the_model_as_it_was(error, dtype):
    model, threads = resnet().to(dtype, memory_format=torch.channels_last), threading.active_count()
    before = copy.deepcopy(model)

    def fail(*_):
        if not torch.equal(model[3][0].weight, before[3][0].weight):
            raise error

    model[3][2].register_forward_hook(fail)
    with pytest.raises(error):
        sparsify.prune(model, [x.to(dtype) for x in images()], target=0.5, progress=False)
    same_state(model, before)
    assert threading.active_count() == threads


def test_too_few_samples_work_and_warn():
    dense = nn.Linear(16, 16)
    with pytest.warns(UserWarning, match=r"fewer samples than inputs: weight \(5 for 16\)"):
        model, report = pruned(dense, [correlated(5, 16)])
    assert report.sparsity == 0.5
    assert distance(model, dense, correlated(200, 16)) < 0.5


@pytest.mark.filterwarnings("ignore:The batches are all zeros")
def test_batches_with_no_variation_work():
    dense, x = mlp(8, 8, 2), torch.zeros(20, 8)
    model, report = pruned(dense, [x])
    assert report.sparsity == 0.5
    assert distance(model, dense, x) < 1e-4


def test_it_leaves_modes_gradients_and_the_generator_alone_and_shows_progress(capsys):
    model, x = nn.Sequential(nn.Linear(8, 8), nn.Dropout(), nn.Linear(8, 2)), torch.randn(64, 8)
    expected, state = pruned(copy.deepcopy(model).eval(), [x])[0], torch.get_rng_state()
    with torch.inference_mode():
        sparsify.prune(model, iter([x]), target=0.5)
    same_state(model, expected)
    assert model.training
    assert all(p.grad is None and p.requires_grad for p in model.parameters())
    assert torch.equal(torch.get_rng_state(), state)
    assert "0/2" in capsys.readouterr().err


def test_a_target_of_zero_changes_nothing():
    dense = mlp(8, 8, 2)
    same_state(pruned(dense, [torch.randn(64, 8)], target=0)[0], dense, atol=1e-5)
