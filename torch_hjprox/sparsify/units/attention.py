"""``nn.MultiheadAttention`` with fewer heads than fill its width."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class NarrowAttention(nn.MultiheadAttention):
    """Takes the arguments of ``nn.MultiheadAttention``, and has the same state dict.

    Torch's own layer needs ``num_heads * head_dim`` to be the width of its input.
    """

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """See ``nn.MultiheadAttention``. As there, ``is_causal`` only describes ``attn_mask``."""
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is a hint about attn_mask. Pass that mask too.")
        is_batched, is_nested = query.dim() == 3, query.is_nested
        if is_nested:  # as nn.TransformerEncoder passes a padded batch, for self-attention
            key_padding_mask = torch.ones_like(query).to_padded_tensor(0.0)[..., 0] == 0
            query = key = value = query.to_padded_tensor(0.0)
        q, k, v = self._project(query, 0), self._project(key, 1), self._project(value, 2)

        mask: Tensor | None = None
        if attn_mask is not None:
            mask = _additive(attn_mask, q)
            mask = mask.unflatten(0, (-1, self.num_heads)) if mask.dim() == 3 else mask
        if key_padding_mask is not None:
            padding = _additive(key_padding_mask, q).unsqueeze(-2).unsqueeze(-2)
            mask = padding if mask is None else mask + padding

        dropout = self.dropout if self.training else 0.0
        attention: Tensor | None = None
        if need_weights:
            scores = q @ k.mT / math.sqrt(self.head_dim)
            weights = F.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
            heads = weights @ v
            weights = weights.mean(1) if average_attn_weights else weights
            attention = weights if is_batched else weights[0]
        else:
            heads = F.scaled_dot_product_attention(q, k, v, mask, dropout)
        y = self.out_proj(heads.transpose(1, 2).flatten(2))
        if is_nested and key_padding_mask is not None:
            return torch._nested_tensor_from_mask(y, ~key_padding_mask, False), attention
        if not is_batched:
            return y[0], attention
        return y if self.batch_first else y.transpose(0, 1), attention

    def _project(self, x: Tensor, which: int) -> Tensor:
        """Returns the queries, the keys or the values, as (batch, heads, tokens, head_dim)."""
        if self.in_proj_weight is None:
            weight = [self.q_proj_weight, self.k_proj_weight, self.v_proj_weight][which]
        else:
            weight = self.in_proj_weight.chunk(3)[which]
        x = F.linear(
            x, weight, None if self.in_proj_bias is None else self.in_proj_bias.chunk(3)[which]
        )
        x = x.unsqueeze(0) if x.dim() == 2 else x if self.batch_first else x.transpose(0, 1)
        return x.unflatten(-1, (self.num_heads, self.head_dim)).transpose(1, 2)


def narrow_attention(layer: nn.MultiheadAttention) -> None:
    """Makes a layer work with the weights that it has been given, if they have fewer heads."""
    width = layer.out_proj.in_features
    is_plain = type(layer) in (nn.MultiheadAttention, NarrowAttention)
    if is_plain and width < layer.embed_dim and layer.bias_k is None and not layer.add_zero_attn:
        layer.__class__, layer.num_heads = NarrowAttention, width // layer.head_dim
        layer._qkv_same_embed_dim = False  # keeps nn.TransformerEncoderLayer off its fused path


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    if mask.is_floating_point():
        return mask.to(like.dtype)
    return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -math.inf)
