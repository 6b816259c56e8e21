"""Other people's architectures, from a budget to a model that is loaded again."""

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode
from zoo import ZOO, outputs, sparsified

from torch_hjprox.sparsify import load, report, shrink

pytestmark = pytest.mark.filterwarnings("ignore:These stay dense", "ignore:enable_nested_tensor")

# Torch's counter has no formula for the kernels of these.
UNCOUNTED = ("lstm", "projected_lstm", "gru", "mixtral", "deepseek")
GENERATORS = ["gpt2", "gpt_neox", "opt", "t5", "bart", "llama", "qwen3", "gemma", "phi3", "mixtral"]
ENCODERS = ["vit_torchvision", "vit_timm", "vit", "swin_timm", "swin", "bert", "distilbert"]


def multiply_adds(name, model, x):
    if name in UNCOUNTED:
        return report(model, x).multiply_adds
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        outputs(model, x)
    return counter.get_total_flops() // 2


def assert_same_outputs(small, model, x):
    for found, expected in zip(outputs(small, x), outputs(model, x), strict=True):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * expected.abs().max().item())


def lively(name):
    """Has no weight at zero, as new models do, and norm layers that fit their inputs."""
    torch.manual_seed(0)
    build, inputs = ZOO[name]
    model = build()
    for param in model.parameters():
        if not param.any():
            param.data.normal_(0, 0.1)
    if any(isinstance(layer, torch.nn.BatchNorm2d) for layer in model.modules()):
        torch.optim.swa_utils.update_bn([torch.cat([inputs(seed) for seed in range(2, 6)])], model)
    return model.eval(), inputs


@pytest.mark.parametrize("name", ZOO)
def test_it_loses_two_fifths_of_its_work_and_loads_again(name):
    model, inputs = lively(name)
    sparsified(model, inputs(0), target=0.4, measure="multiply_adds")
    small = shrink(model, inputs(0))
    left = multiply_adds(name, small, inputs(0)) / multiply_adds(name, model, inputs(0))
    assert left == pytest.approx(0.6, abs=0.02)
    assert_same_outputs(small, model, inputs(1))
    loaded = load(ZOO[name][0]().eval(), small.state_dict())
    assert repr(loaded) == repr(small)
    assert_same_outputs(loaded, model, inputs(1))
    sum(y.sum() for y in outputs(loaded.train(), inputs(1))).backward()


@pytest.mark.parametrize("name", [*ENCODERS, "transformer", *GENERATORS, "deepseek"])
def test_every_attention_layer_can_lose_heads(name):
    model, inputs = lively(name)
    sparsifier = sparsified(model, inputs(0), target=0.5, structure="heads")
    assert not [why for why in sparsifier.skipped.values() if "built in" in why]
    small = shrink(model, inputs(0))
    assert report(small).parameters < report(model).parameters
    assert_same_outputs(small, model, inputs(1))
    if name in GENERATORS:
        options = {"max_new_tokens": 4, "min_new_tokens": 4, "num_beams": 2, "pad_token_id": 0}
        options |= {"output_logits": True, "return_dict_in_generate": True}
        prompt = inputs(1)["input_ids"]
        found, expected = (
            each.generate(prompt, attention_mask=torch.ones_like(prompt), **options).logits
            for each in (small, model)
        )
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
