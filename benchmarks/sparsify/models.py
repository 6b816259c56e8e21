"""The networks that only this comparison uses."""

import torch
from torch import nn


class CharacterModel(nn.Module):
    """A transformer of one layer that predicts the character after ``context`` others."""

    def __init__(self, context):
        super().__init__()
        self.letters, self.places = nn.Embedding(128, 48), nn.Embedding(context, 48)
        self.encoder = nn.TransformerEncoderLayer(
            48, 2, 192, 0.0, batch_first=True, norm_first=True
        )
        self.head = nn.Sequential(nn.LayerNorm(48), nn.Linear(48, 128))

    def forward(self, x):
        return self.head(self.encoder(self.letters(x) + self.places.weight)[:, -1])


def plain_cnn(classes):
    layers = [nn.Conv2d(1, 32, 3), nn.Conv2d(32, 64, 3, stride=2), nn.Conv2d(64, 64, 3)]
    body = (module for layer in layers for module in (layer, nn.ReLU()))
    return nn.Sequential(*body, nn.Flatten(), nn.Linear(256, classes))


class Attention(nn.Module):
    """Reads its number of heads from its weights, so any tool can remove some."""

    HEAD_SIZE = 8

    def __init__(self, width, causal):
        super().__init__()
        self.qkv, self.out, self.causal = (
            nn.Linear(width, 3 * width),
            nn.Linear(width, width),
            causal,
        )

    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(-1, (3, -1, self.HEAD_SIZE)).permute(2, 0, 3, 1, 4)
        mixed = nn.functional.scaled_dot_product_attention(q, k, v, is_causal=self.causal)
        return self.out(mixed.transpose(1, 2).flatten(2))


def attention_layers(model):
    return [layer for layer in model.modules() if isinstance(layer, Attention)]


class Gated(nn.Module):
    """The first half of a SwiGLU feed-forward layer."""

    def __init__(self, width, neurons):
        super().__init__()
        self.gate, self.up = nn.Linear(width, neurons), nn.Linear(width, neurons)

    def forward(self, x):
        return nn.functional.silu(self.gate(x)) * self.up(x)


class Block(nn.Module):
    """Attention and 128 neurons. A decoder's attention is causal, and its neurons are gated."""

    def __init__(self, width, *, decoder):
        super().__init__()
        self.attention = nn.Sequential(nn.LayerNorm(width), Attention(width, causal=decoder))
        neurons = Gated(width, 128) if decoder else nn.Sequential(nn.Linear(width, 128), nn.GELU())
        self.feed_forward = nn.Sequential(nn.LayerNorm(width), neurons, nn.Linear(128, width))

    def forward(self, x):
        x = x + self.attention(x)
        return x + self.feed_forward(x)


class VisionTransformer(nn.Module):
    """Three blocks of four heads, on the four quarters of a 12 × 12 image."""

    def __init__(self):
        super().__init__()
        self.tokens, self.places = nn.Conv2d(1, 32, 6, stride=6), nn.Embedding(4, 32)
        nn.init.normal_(self.places.weight, std=0.2)
        self.blocks = nn.Sequential(*(Block(32, decoder=False) for _ in range(3)))
        self.norm, self.head = nn.LayerNorm(32), nn.Linear(32, 10)

    def forward(self, x):
        x = self.tokens(x).flatten(2).mT + self.places(torch.arange(4))
        return self.head(self.norm(self.blocks(x)).mean(1))


class Decoder(nn.Module):
    """Two blocks of six heads that predict each next character. Classes are in dimension 1."""

    def __init__(self, context):
        super().__init__()
        self.tokens, self.places = nn.Embedding(128, 48), nn.Embedding(context, 48)
        self.blocks = nn.Sequential(*(Block(48, decoder=True) for _ in range(2)))
        self.norm, self.head = nn.LayerNorm(48), nn.Linear(48, 128)

    def forward(self, x):
        x = self.tokens(x) + self.places(torch.arange(x.shape[1]))
        return self.head(self.norm(self.blocks(x))).mT
