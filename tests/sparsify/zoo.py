"""Small, randomly initialised architectures from torchvision, timm, transformers and torch itself.

Only sizes are changed from each library's defaults. Each entry builds a model and names its input.
"""

import functools
import itertools

import torch
from oracles import normal
from torch import nn
from torch.utils._pytree import tree_leaves

from torch_hjprox.sparsify import Sparsifier, shrink


def outputs(model, x):
    y = model(**x) if isinstance(x, dict) else model(*x) if isinstance(x, tuple) else model(x)
    return [each for each in tree_leaves(y) if isinstance(each, torch.Tensor)]


def sparsified(model, x, structure=("channels", "heads"), **options):
    """Takes a model to its target in one step, and returns the `Sparsifier`."""
    optimizer = torch.optim.SGD(model.parameters(), 1e-6)
    options |= {"steps": 1, "structure": structure, "example_inputs": x}
    sparsifier = Sparsifier(model, optimizer, **options)
    sum(y.sin().mean() for y in outputs(model, x)).backward()
    optimizer.step()
    return sparsifier


def halved(model, x, **options):
    """Returns the model without half its units, once that is seen to compute the same."""
    sparsified(model.eval(), x, **{"target": 0.5, **options})
    small, unseen = shrink(model, x), normal(3, *x.shape[1:], seed=4).float()
    torch.testing.assert_close(small(unseen), model(unseen))
    return small


def images(side, seed):
    return normal(2, 3, side, side, seed=seed).float()


def tokens(seed):
    return torch.randint(3, 50, (2, 7 + seed), generator=torch.Generator().manual_seed(seed))


def vision(name, side=32, **options):
    def build():
        import torchvision

        return torchvision.models.get_model(name, num_classes=5, **options)

    return build, functools.partial(images, side)


def vision_class(path, side, *args, **options):
    def build():
        import torchvision

        find = functools.partial(functools.reduce, getattr)
        blocks = [find(a.split("."), torchvision.models) if isinstance(a, str) else a for a in args]
        return find(path.split("."), torchvision.models)(*blocks, num_classes=5, **options)

    return build, functools.partial(images, side)


def from_timm(name, side=32, **options):
    def build():
        import timm

        return timm.create_model(name, num_classes=5, **options)

    return build, functools.partial(images, side)


def from_transformers(name, inputs=lambda seed: {"input_ids": tokens(seed)}, **sizes):
    def build():
        import transformers

        cls = getattr(transformers, name)
        return cls(cls.config_class(**sizes))

    return build, inputs


def mixer():
    import timm

    return timm.models.MlpMixer(5, 32, patch_size=8, num_blocks=2, embed_dim=32)


def pairs(seed):
    return {"input_ids": tokens(seed), "decoder_input_ids": tokens(seed + 1)}


def pixels(seed):
    return {"pixel_values": images(32, seed)}


class ResidualBlock(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.norm1, self.conv1 = nn.GroupNorm(8, inputs), nn.Conv2d(inputs, outputs, 3, padding=1)
        self.norm2, self.conv2 = nn.GroupNorm(8, outputs), nn.Conv2d(outputs, outputs, 3, padding=1)
        self.time, self.skip = nn.Linear(16, 2 * outputs), nn.Conv2d(inputs, outputs, 1)

    def forward(self, x, time):
        scale, shift = self.time(time)[..., None, None].chunk(2, 1)
        h = self.norm2(self.conv1(nn.functional.silu(self.norm1(x)))) * (1 + scale) + shift
        return self.skip(x) + self.conv2(nn.functional.silu(h))


class UNet(nn.Module):
    """As in a diffusion model, with GroupNorm and a time embedding."""

    def __init__(self, widths=(16, 32, 48)):
        super().__init__()
        self.stem, self.head = nn.Conv2d(3, widths[0], 3, padding=1), nn.Conv2d(widths[0], 3, 1)
        self.embed = nn.Sequential(nn.Linear(1, 16), nn.SiLU())
        self.down = nn.ModuleList(ResidualBlock(a, b) for a, b in itertools.pairwise(widths))
        self.up = nn.ModuleList(
            ResidualBlock(a + b, b) for a, b in itertools.pairwise(widths[::-1])
        )

    def forward(self, x, time):
        skips, time = [self.stem(x)], self.embed(time[:, None])
        for block in self.down:
            skips.append(block(nn.functional.avg_pool2d(skips[-1], 2), time))
        h = skips.pop()
        for block in self.up:
            h = block(
                torch.cat([nn.functional.interpolate(h, scale_factor=2), skips.pop()], 1), time
            )
        return self.head(h)


class Tagger(nn.Module):
    """A recurrent network that makes its own first state, and packs its sequences."""

    def __init__(self, kind, **options):
        super().__init__()
        self.hidden_size, self.embed = 24, nn.Embedding(50, 24)
        self.rnn = kind(24, 24, num_layers=2, bidirectional=True, batch_first=True, **options)
        self.head = nn.Linear(2 * (options.get("proj_size") or 24), 5)

    def forward(self, x):
        state = torch.zeros(4, len(x), self.hidden_size) if type(self.rnn) is nn.GRU else None
        lengths = torch.tensor([3, x.shape[1]])
        packed = nn.utils.rnn.pack_padded_sequence(self.embed(x), lengths, True, False)
        return self.head(nn.utils.rnn.pad_packed_sequence(self.rnn(packed, state)[0], True)[0])


def sequences(seed):
    return normal(5 + seed, 2, 32, seed=seed).float(), normal(4, 2, 32, seed=seed + 1).float()


BERT = {
    "hidden_size": 32,
    "intermediate_size": 96,
    "num_attention_heads": 4,
    "num_hidden_layers": 2,
}
TEXT = {**BERT, "vocab_size": 50, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
GROUPED = {**TEXT, "num_attention_heads": 8, "num_key_value_heads": 4}
GPT = {
    "n_embd": 32,
    "n_head": 4,
    "n_layer": 2,
    "vocab_size": 50,
    "bos_token_id": 1,
    "eos_token_id": 2,
}
T5 = {"d_model": 32, "d_kv": 8, "d_ff": 96, "num_layers": 2, "num_heads": 4, "vocab_size": 50}
BART = {"d_model": 32, "vocab_size": 50} | {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in (("layers", 1), ("attention_heads", 4), ("ffn_dim", 96))
}
LATENT = {"q_lora_rank": 16, "kv_lora_rank": 16, "num_key_value_heads": 4} | dict.fromkeys(
    ("qk_rope_head_dim", "qk_nope_head_dim", "v_head_dim"), 8
)
STAGES = {"embed_dim": 16, "depths": [2, 2], "num_heads": [2, 4]}

ZOO = {
    "resnet": from_timm("resnet18", channels=(16, 24, 32, 48)),
    "resnext": from_timm(
        "resnext50_32x4d", layers=(1, 1, 1, 1), cardinality=8, channels=(32, 32, 64, 64)
    ),
    "mobilenet_v2": vision("mobilenet_v2", width_mult=0.25),
    "mobilenet_v3": vision("mobilenet_v3_small", width_mult=0.5),
    "efficientnet": from_timm("test_efficientnet"),
    "shufflenet": vision_class("ShuffleNetV2", 32, [3, 2, 2], [8, 32, 48, 64, 64]),
    "densenet": vision_class("DenseNet", 32, 8, (3, 3), 16),
    "mixnet": from_timm("mixnet_s"),
    "squeezenet": vision("squeezenet1_1"),
    "regnet": from_timm("regnety_002"),
    "convnext": from_timm("test_convnext"),
    "mixer": (mixer, functools.partial(images, 32)),
    "unet": (UNet, lambda seed: (images(16, seed), normal(2, seed=seed).float())),
    "vit_torchvision": vision_class("VisionTransformer", 32, 32, 8, 2, 4, 32, 96),
    "vit_timm": from_timm("test_vit", img_size=32),
    "vit": from_transformers("ViTForImageClassification", pixels, **BERT, image_size=32),
    "swin_torchvision": vision_class("SwinTransformer", 32, [4, 4], window_size=[4, 4], **STAGES),
    "swin_timm": from_timm("swin_tiny_patch4_window7_224", img_size=32, window_size=4, **STAGES),
    "swin": from_transformers("SwinModel", pixels, image_size=32, window_size=4, **STAGES),
    "lstm": (lambda: Tagger(nn.LSTM), tokens),
    "projected_lstm": (lambda: Tagger(nn.LSTM, proj_size=12), tokens),
    "gru": (lambda: Tagger(nn.GRU), tokens),
    "transformer": (lambda: nn.Transformer(32, 4, 1, 1, 96), sequences),
    "bert": from_transformers("BertForSequenceClassification", **TEXT),
    "distilbert": from_transformers(
        "DistilBertForMaskedLM", dim=32, hidden_dim=96, n_heads=4, n_layers=2, vocab_size=50
    ),
    "gpt2": from_transformers("GPT2LMHeadModel", **GPT),
    "gpt_neox": from_transformers("GPTNeoXForCausalLM", **TEXT),
    "opt": from_transformers("OPTForCausalLM", **TEXT, ffn_dim=96),
    "t5": from_transformers("T5ForConditionalGeneration", pairs, **T5, decoder_start_token_id=0),
    "bart": from_transformers("BartForConditionalGeneration", pairs, **BART),
    "llama": from_transformers("LlamaForCausalLM", **GROUPED),
    "qwen3": from_transformers("Qwen3ForCausalLM", **GROUPED, head_dim=8),
    "gemma": from_transformers("GemmaForCausalLM", **TEXT, head_dim=8, num_key_value_heads=1),
    "phi3": from_transformers("Phi3ForCausalLM", **GROUPED),
    "mixtral": from_transformers("MixtralForCausalLM", **GROUPED),
    "deepseek": from_transformers("DeepseekV3ForCausalLM", **TEXT, **LATENT),
}  # fmt: skip
