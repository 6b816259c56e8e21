"""The ways in which models hold and use their weights, and pad their inputs."""

import pytest
import torch
import transformers
from pruning_cases import Residual, correlated, distance, gpt2, mlp, pruned, same_state, tokens
from torch import nn

from torch_hjprox import sparsify


def padded(lengths, width=12):
    return torch.arange(width) < torch.tensor(lengths)[:, None]


def test_padding_does_not_count():
    dense, real = gpt2(), padded([12, 3, 7, 9] * 4)
    ids, other = tokens()
    results = [
        pruned(dense, [{"input_ids": x, "attention_mask": real.long()}])
        for x in (ids, ids.where(real, other))
    ]
    same_state(results[0][0], results[1][0], atol=1e-5)
    assert {layer.samples for layer in results[0][1].layers} == {int(real.sum())}


def test_an_encoder_and_a_decoder_of_one_length_each_follow_their_own_mask():
    config = transformers.T5Config(
        vocab_size=50, d_model=8, d_kv=4, d_ff=16, num_layers=1, num_heads=2
    )
    (ids, other), source, target = tokens(), padded([12, 3] * 8), padded([5, 6] * 8)
    batch = {"input_ids": ids, "attention_mask": source}
    batch |= {"decoder_input_ids": other, "decoder_attention_mask": target}
    _, report = pruned(transformers.T5ForConditionalGeneration(config), [batch])
    assert len(report.layers) == 16
    for layer in report.layers:
        reads_source = layer.name.startswith("encoder") or layer.name.endswith(
            ("EncDecAttention.k.weight", "EncDecAttention.v.weight")
        )
        assert layer.samples == (source if reads_source else target).sum(), layer.name


@pytest.mark.parametrize("batch_first", [False, True])
def test_torchs_own_transformer(batch_first):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first)
    dense = nn.TransformerEncoder(layer, 1, enable_nested_tensor=batch_first).eval()
    real, x = padded([12, 3, 7, 9] * 4), torch.randn(16, 12, 8)
    models = []
    for src in (x, x.where(real[..., None], 9)):
        src = src if batch_first else src.transpose(0, 1)
        model, report = pruned(dense, [{"src": src, "src_key_padding_mask": ~real}])
        models.append(model)
    same_state(*models, atol=1e-5)
    assert [layer.samples for layer in report.layers] == [real.sum()] * 4
    assert report.sparsity == 0.5


def test_hugging_faces_experts_are_pruned_if_they_run_one_at_a_time():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "vocab_size": 50}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2}
    dense = transformers.MixtralForCausalLM(
        transformers.MixtralConfig(num_local_experts=3, **sizes, **heads)
    )
    dense.set_experts_implementation("eager")
    model, _ = pruned(dense, tokens(), structure="2:4")
    assert ((model.model.layers[0].mlp.experts.down_proj.view(-1, 4) == 0).sum(1) == 2).all()


def test_cross_attention_uses_its_weight_in_slices():
    query, memory = correlated(120, 8).view(30, 4, 8), correlated(80, 8).view(20, 4, 8)
    dense = nn.MultiheadAttention(8, 2)
    model, report = pruned(dense, [(query, memory, memory)], structure="2:4")
    assert ((model.in_proj_weight.view(-1, 4) == 0).sum(1) == 2).all()
    assert [layer.name for layer in report.layers] == ["in_proj_weight", "out_proj.weight"]
    y, wanted = (m(query, memory, memory)[0] for m in (model, dense))
    assert (y - wanted).norm() < 0.2 * wanted.norm()


def test_an_embedding_and_its_tied_head_stay_dense():
    dense = gpt2()
    model, report = pruned(dense, tokens(), exclude=["*.mlp"])
    assert torch.equal(model.lm_head.weight, dense.lm_head.weight)
    assert "embedding" in report.skipped["lm_head.weight"]
    same_state(model.transformer.h[1].mlp, dense.transformer.h[1].mlp)


class Twice(nn.Module):
    """The two uses of its weight see different inputs."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(8, 8))

    def forward(self, x):
        first = torch.arange(8) < 4
        return torch.cat([(x * first) @ self.weight, (x * ~first) @ self.weight], 1)


def test_a_weight_that_is_used_twice_is_fitted_to_both_uses():
    dense, x = Twice(), torch.randn(200, 8)
    model, report = pruned(dense, [x])
    assert report.layers[0].samples == 400
    assert distance(model, dense, x) < 0.35  # with either half lost it would be about 0.7


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.router, self.stack = nn.Linear(8, 3), nn.Parameter(torch.randn(3, 8, 8))

    def forward(self, x):
        self.choices, y = self.router(x).argmax(1), torch.zeros_like(x)  # kept on the module
        for expert in self.choices.unique().tolist():
            chosen = self.choices == expert
            y[chosen] = nn.functional.linear(x[chosen], self.stack[expert])
        return y


def test_experts_and_state_that_a_forward_pass_keeps():
    dense, x = Experts(), torch.randn(600, 8)
    model, _ = pruned(dense, x.split(250), exclude=["router"])
    assert not hasattr(model, "choices")
    assert (model.stack == 0).float().mean() == 0.5
    assert distance(model, dense, x) < 0.35


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_other_dtypes(dtype):
    dense, x = mlp(16, 32, 4).requires_grad_(False), correlated(256, 16)
    expected = distance(pruned(dense, [x])[0], dense, x)
    dense, x = dense.to(dtype), x.to(dtype)
    with torch.inference_mode():
        batches = [x.clone()]
    model, report = pruned(dense, batches)
    assert model[0].weight.dtype == dtype
    assert report.sparsity == 0.5
    assert distance(model, dense, x) < 1.5 * expected


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_backward_pass_keeps_no_copy_of_a_weight_and_no_layers_input(dtype):
    model, x, saved = mlp(16, 32, 4).to(dtype), correlated(256, 16).to(dtype), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        sparsify.prune(model, [x], target=0.5)
    addresses = {param.data_ptr() for param in model.parameters()}
    shapes = {t.shape for t in saved if t.numel() and t.data_ptr() not in addresses}
    assert shapes == {(256, 32)}  # the activation's


@pytest.mark.filterwarnings("ignore:`torch.jit")
def test_code_that_is_hidden_from_torchs_modes_gets_a_layers_real_output():
    dense, x = mlp(16, 32, 4), correlated(256, 16)
    expected, _ = pruned(dense, [x])
    dense[1] = torch.jit.script(dense[1])
    same_state(pruned(dense, [x])[0], expected, atol=1e-6)


def test_a_layer_before_a_sum_makes_up_for_the_error_in_the_residual():
    dense = nn.Sequential(nn.Linear(16, 16), Residual(nn.Dropout(), nn.Linear(16, 16))).eval()
    x = correlated(512, 16)
    model, report = pruned(dense, [x], structure="2:4")
    assert report.layers[1].error == pytest.approx(distance(model, dense, x), rel=1e-4)
    y, wanted = (m[1][1](m[0](x)) for m in (model, dense))
    errors = (y - wanted).flatten(), (model[0](x) - dense[0](x)).flatten()
    assert torch.cosine_similarity(*errors, dim=0) < -0.2


def test_each_layer_runs_three_times_whatever_the_depth():
    calls = []
    model = mlp(*[8] * 9)
    model[0].register_forward_hook(lambda *_: calls.append(1))
    pruned(model, [torch.randn(64, 8)])
    assert len(calls) == 3  # in the survey, and in the dense and the pruned model


def test_weights_that_it_cannot_fit_are_named():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.normed = nn.utils.parametrizations.weight_norm(nn.Linear(8, 6))
            self.odd, self.last, self.unused = nn.Linear(6, 8), nn.Linear(8, 8), nn.Linear(8, 8)

        def forward(self, x):
            return self.last(self.odd(self.normed(x)))

    with pytest.warns(UserWarning, match=r"(?s)normed\.weight.*unused\.weight.*fours: odd\.weight"):
        _, report = pruned(Model(), [torch.randn(64, 8)], structure="2:4")
    assert [layer.name for layer in report.layers] == ["last.weight"]
