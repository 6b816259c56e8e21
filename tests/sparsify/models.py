"""Small networks of every shape that channels can take, each with a batch of inputs."""

import itertools

import torch
from oracles import normal
from torch import nn


def conv(inputs, outputs, padding=1, **options):
    layer = nn.Conv2d(inputs, outputs, 3, padding=padding, **options)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.ReLU())


class Net(nn.Module):
    """Some layers, and a function of them and an input."""

    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, x):
        return self.function(self, x)


def mlp(*widths, activation=nn.ReLU):
    pairs = itertools.pairwise(widths)
    return nn.Sequential(*[m for pair in pairs for m in (nn.Linear(*pair), activation())][:-1])


def _residual(m, x):
    h = m.a(x)
    return m.head((h + m.c(m.b(h))).mean((2, 3)))


def _concatenated(m, x):
    return m.head(m.c(torch.cat([m.a(x), x, m.b(x)], 1)).mean((2, 3)))


def _gated(m, x):
    return m.down(nn.functional.silu(m.gate(x)) * m.up(x))


def _gpt2():
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"n_embd": 16, "n_head": 2, "n_layer": 2, "n_positions": 8, "vocab_size": 30}
    return GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, use_cache=False))


IMAGES, TOKENS = normal(6, 3, 8, 8).float(), torch.arange(24).view(4, 6)
MODELS = {
    "mlp": (lambda: mlp(8, 24, 16, 3), normal(32, 8).float()),
    "residual": (
        lambda: Net(_residual, a=conv(3, 12), b=conv(12, 8), c=conv(8, 12), head=nn.Linear(12, 3)),
        IMAGES,
    ),
    "concatenated": (
        lambda: Net(_concatenated, a=conv(3, 6), b=conv(3, 8), c=conv(17, 6), head=nn.Linear(6, 3)),
        IMAGES,
    ),
    "flattened": (
        lambda: nn.Sequential(
            conv(3, 8, 0), nn.MaxPool2d(2), conv(8, 8, 0), nn.ConvTranspose2d(8, 6, 2), nn.Tanh(),
            nn.Flatten(), nn.Linear(24, 3),
        ),
        IMAGES,
    ),
    "depthwise": (
        lambda: nn.Sequential(conv(3, 8), conv(8, 8, groups=8), nn.PReLU(8), nn.Conv2d(8, 3, 1)),
        IMAGES,
    ),
    "gated": (
        lambda: Net(_gated, gate=nn.Linear(8, 20), up=nn.Linear(8, 20), down=nn.Linear(20, 8)),
        normal(4, 5, 8).float(),
    ),
    "encoder": (
        lambda: nn.Sequential(
            nn.Embedding(30, 16), nn.TransformerEncoderLayer(16, 2, 40, 0.0, batch_first=True)
        ),
        TOKENS,
    ),
    "gpt2": (_gpt2, TOKENS),
}  # fmt: skip


def build(name):
    """The model has norm layers with statistics and shifts of their own, as a trained one would."""
    make, x = MODELS[name]
    torch.manual_seed(0)
    return with_statistics(make()), x


def with_statistics(model):
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            for tensor in (layer.bias, layer.running_mean):
                tensor.data.normal_(0.1, 0.3)
            layer.running_var.uniform_(0.5, 2)
    return model.eval()


def output(model, x):
    y = model(x)
    return getattr(y, "logits", y)


def fit(model, optimizer, x, steps):
    """Steps towards fixed random targets."""
    for _ in range(steps):
        optimizer.zero_grad()
        y = output(model, x)
        (y - normal(*y.shape).to(y)).square().mean().backward()
        optimizer.step()


def zeros(*tensors):
    return sum(int((t == 0).sum()) for t in tensors) / sum(t.numel() for t in tensors)


def matrices(model):
    return [p for p in model.parameters() if p.ndim > 1]


def size(model):
    return sum(p.numel() for p in model.parameters())
