"""Tiny models and data for the tests of `prune`."""

import copy

import torch
import transformers
from torch import nn

from torch_hjprox import sparsify


def pruned(model, batches, **options):
    """A pruned copy, and the report."""
    model = copy.deepcopy(model)
    return model, sparsify.prune(model, batches, progress=False, **{"target": 0.5} | options)


def mlp(*widths):
    layers = [x for pair in zip(widths, widths[1:]) for x in (nn.Linear(*pair), nn.ReLU())]  # noqa: RUF007, B905
    return nn.Sequential(*layers[:-1])


def correlated(count, size):
    """Samples whose features are correlated, as real ones are. Each call draws the same kind."""
    mixing = torch.randn(size, size, generator=torch.Generator().manual_seed(1))
    return (torch.randn(count, size) * 0.75 ** torch.arange(size)) @ mixing + 0.5


def gpt2(**options):
    sizes = {"n_layer": 2, "n_embd": 16, "n_head": 4, "vocab_size": 50, "n_positions": 12}
    config = transformers.GPT2Config(
        initializer_range=0.2, bos_token_id=0, eos_token_id=0, **sizes | options
    )
    return transformers.GPT2LMHeadModel(config).eval()


def llama():
    config = transformers.LlamaConfig(
        num_hidden_layers=2,
        hidden_size=32,
        intermediate_size=48,
        num_attention_heads=8,
        num_key_value_heads=4,
        vocab_size=50,
        initializer_range=0.2,
        tie_word_embeddings=True,
    )
    return transformers.LlamaForCausalLM(config).eval()


def tokens():
    return torch.randint(1, 50, (2, 16, 12)).unbind()


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def resnet():
    """Its BatchNorm statistics are those of `images`."""

    def stage(inputs, outputs, **options):
        conv = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False, **options)
        return conv, nn.BatchNorm2d(outputs, momentum=None), nn.ReLU(inplace=True)

    model = nn.Sequential(
        *stage(4, 8),
        Residual(*stage(8, 16), *stage(16, 8)[:2]),
        *stage(8, 8, groups=2),
        nn.Conv2d(8, 4, 1),
    )
    with torch.no_grad():
        model(torch.cat(images()))
    return model.eval()


def images():
    return nn.functional.interpolate(torch.randn(32, 4, 3, 3), size=8, mode="bilinear").split(16)


@torch.no_grad()
def distance(model, dense, x):
    y, wanted = (getattr(out := m(x), "logits", out).float() for m in (model, dense))
    return float((y - wanted).norm() / wanted.norm())


def same_state(a, b, **tolerances):
    torch.testing.assert_close(
        a.state_dict(), b.state_dict(), **{"rtol": 0, "atol": 0} | tolerances
    )
