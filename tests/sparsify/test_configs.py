"""A Hugging Face config follows its model's shapes, or `save_pretrained` says that it cannot."""

import copy
import pickle
import warnings

import pytest
import torch
import transformers as hf
from torch import nn

from torch_hjprox.sparsify.configs import update_configs, why_no_config
from torch_hjprox.sparsify.layers import shapes_of

SMALL = {"vocab_size": 40, "hidden_size": 48, "intermediate_size": 96, "num_hidden_layers": 2}
HEADS = {**SMALL, "num_attention_heads": 12, "num_key_value_heads": 4, "pad_token_id": 0}
BERT = {**SMALL, "num_attention_heads": 4}
GPT2 = {"vocab_size": 40, "n_embd": 16, "n_head": 4, "n_layer": 2}
T5 = {"vocab_size": 40, "d_model": 16, "d_kv": 4, "num_heads": 4, "d_ff": 16, "num_layers": 1}
HALF = {"num_attention_heads": 6, "num_key_value_heads": 2, "head_dim": 4}
THREE_QUARTERS = {"num_attention_heads": 9, "num_key_value_heads": 3, "head_dim": 4}
# A class, the dense model's fields, and those that differ in the small one.
FIELDS = {
    "grouped queries": ("LlamaModel", HEADS, HALF),
    "a head size that was derived": ("Qwen2Model", HEADS, THREE_QUARTERS),
    "fused projections": ("Phi3Model", HEADS, {**THREE_QUARTERS, "intermediate_size": 61}),
    "a field that was None": ("GPT2Model", GPT2, {"n_inner": 37}),
    "heads, and not their size": ("T5Model", T5, {"num_heads": 2, "d_ff": 8}),
    "experts": (
        "Qwen3MoeModel",
        {**HEADS, "moe_intermediate_size": 96, "num_experts": 2, "num_experts_per_tok": 1},
        {"moe_intermediate_size": 50},
    ),
    "a ratio": ("SwinModel", {"embed_dim": 8, "depths": [1], "num_heads": [1]}, {"mlp_ratio": 2.5}),
    "a list": (
        "ResNetModel",
        {"embedding_size": 8, "hidden_sizes": [16, 16], "depths": [1, 1], "layer_type": "basic"},
        {"embedding_size": 5, "hidden_sizes": [9, 12]},
    ),
    "a sub-config": (
        "CLIPModel",
        {"text_config": BERT, "vision_config": BERT},
        {"vision_config": {**BERT, "intermediate_size": 70}},
    ),
}


def build(name, fields, device="meta"):
    cls = getattr(hf, name)
    with torch.device(device):
        return cls(cls.config_class(**copy.deepcopy(fields)))


def narrowed(model, layers, width):
    """Narrows a BERT's feed-forward layers by hand, and updates its config."""
    before = shapes_of(model)
    bert = next(module for module in model.modules() if isinstance(module, hf.BertModel))
    for layer in bert.encoder.layer[layers]:
        layer.intermediate.dense, layer.output.dense = nn.Linear(48, width), nn.Linear(width, 48)
    update_configs(model, before)
    return model


@pytest.mark.parametrize("case", FIELDS)
def test_the_fields_that_built_a_small_model_are_found(case):
    name, fields, changes = FIELDS[case]
    dense, small = build(name, fields), build(name, fields | changes)
    wanted, before = small.config.to_dict(), dense.config.to_dict()
    for module, old in zip(small.modules(), dense.modules(), strict=True):
        if "config" in vars(module):
            module.config = old.config
    assert why_no_config(small) is None
    update_configs(small, shapes_of(dense))
    assert small.config.to_dict() == wanted
    assert dense.config.to_dict() == before
    assert "save_pretrained" not in vars(small)


def test_every_module_shares_the_new_config_and_run_time_settings_stay():
    model = build("BertForMaskedLM", {**BERT, "attn_implementation": "eager"})
    narrowed(nn.Sequential(model), slice(None), 50)
    assert model.config is model.bert.config is model.bert.encoder.config
    assert (model.config.intermediate_size, model.config._attn_implementation) == (50, "eager")


def test_heads_whose_size_would_change_have_no_config():
    model = build("BertModel", BERT)
    for layer in model.encoder.layer:
        attention = layer.attention.self
        attention.query, attention.key, attention.value = (nn.Linear(48, 24) for _ in range(3))
        attention.num_attention_heads, layer.attention.output.dense = 2, nn.Linear(24, 48)
    assert why_no_config(model).endswith("query.weight would be 48×48, and not 24×48")


def test_a_new_bias_has_no_config():
    model = build("LlamaModel", HEADS)
    model.layers[1].mlp.down_proj.bias = nn.Parameter(torch.ones(48))
    assert why_no_config(model) == "it would have no layers.1.mlp.down_proj.bias"


def test_a_count_that_no_shape_shows_has_no_config():
    model = build("BitModel", {"hidden_sizes": [128], "depths": [1]})
    model.norm.num_groups //= 2
    assert why_no_config(model) == "norm.num_groups would be 32, and not 16"


@pytest.mark.parametrize(
    "carry", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_saving_warns_before_it_writes_a_folder_that_would_not_load(tmp_path, carry):
    model = carry(carry(narrowed(build("BertForMaskedLM", BERT, "cpu"), slice(1), 50)))
    assert model.config.intermediate_size == 96
    for part in (model, model.bert):
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            with pytest.raises(UserWarning, match=r"cannot load .* 50×48.*sparsify\.load"):
                part.save_pretrained(tmp_path / "small")
    assert not (tmp_path / "small").exists()
    with pytest.warns(UserWarning, match="cannot load"):
        model.save_pretrained(tmp_path / "small")
    assert (tmp_path / "small/model.safetensors").exists()


def test_a_later_cut_that_has_a_config_ends_the_warning():
    model = narrowed(narrowed(build("BertModel", BERT), slice(1), 50), slice(None), 40)
    assert model.config.intermediate_size == 40
    assert "save_pretrained" not in vars(model)
