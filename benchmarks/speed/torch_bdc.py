"""The BDC transformer in PyTorch, to time our training step against.

`form` is how it attends: "plain" stores the weights, as the paper's code did. "sdpa" takes
PyTorch's fused kernel, over blocks of a sliding window, and "flex" gives that to `flex_attention`.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.attention import flex_attention as flex

Attend = Callable[[Tensor, Tensor, Tensor, float], Tensor]  # (batch, head, time, size), and a rate

_BLOCKS_IN_REACH = 2


def _norm(width: int) -> nn.Module:
    """Batch normalisation of one signal at a time, as ours is."""
    return nn.GroupNorm(width, width)


def _plain(query: Tensor, keys: Tensor, values: Tensor, rate: float, mask: Any = None) -> Tensor:
    scores = (query * query.shape[-1] ** -0.5) @ keys.mT
    scores = scores if mask is None else scores.masked_fill_(~mask, -torch.inf)
    return functional.dropout(scores.softmax(dim=-1), rate) @ values


def _sdpa(query: Tensor, keys: Tensor, values: Tensor, rate: float, mask: Any = None) -> Tensor:
    return functional.scaled_dot_product_attention(query, keys, values, mask, rate)


def _band_by_blocks(kernel: Any, length: int, reach: int, device: torch.device) -> Attend:
    """Each block of queries gets the keys within its reach. The blocks take the heads' place."""
    block = -(-reach // _BLOCKS_IN_REACH)
    spare, span = -length % block, block + 2 * reach
    starts = torch.arange(0, length, block, device=device)[:, None, None]
    offsets = torch.arange(span, device=device) - reach
    is_near = (offsets - torch.arange(block, device=device)[:, None]).abs() <= reach
    mask = (is_near & (starts + offsets >= 0) & (starts + offsets < length))[None]

    def attend(query: Tensor, keys: Tensor, values: Tensor, rate: float) -> Tensor:
        blocks = functional.pad(query.flatten(0, 1), (0, 0, 0, spare)).unflatten(1, (-1, block))
        padded = (functional.pad(x, (0, 0, reach, reach + spare)) for x in (keys, values))
        near = (x.flatten(0, 1).unfold(1, span, block).mT.contiguous() for x in padded)
        return kernel(blocks, *near, rate, mask).flatten(1, 2)[:, :length].reshape(query.shape)

    return attend


def _band_by_flex(length: int, reach: int, device: torch.device) -> Attend:
    def is_near(batch: Tensor, head: Tensor, query: Tensor, key: Tensor) -> Tensor:
        return (query - key).abs() <= reach

    mask = flex.create_block_mask(is_near, None, None, length, length, device=device)

    def attend(query: Tensor, keys: Tensor, values: Tensor, rate: float) -> Tensor:
        if rate:
            raise ValueError("flex_attention has no dropout")
        return flex.flex_attention(query, keys, values, block_mask=mask)

    return attend


def _attention(form: str, length: int, reach: int, dilation: int, device: torch.device) -> Attend:
    kernel = _plain if form == "plain" else _sdpa
    if not reach:
        return kernel
    sizes = length // dilation, reach, device
    band = _band_by_flex(*sizes) if form == "flex" else _band_by_blocks(kernel, *sizes)

    def attend(query: Tensor, keys: Tensor, values: Tensor, rate: float) -> Tensor:
        """A dilated window is a plain band within each residue of the time."""
        split = (x.unflatten(2, (-1, dilation)).transpose(2, 3) for x in (query, keys, values))
        first, second, third = (x.flatten(1, 2) for x in split)
        mixed = band(first, second, third, rate)
        return mixed.unflatten(1, (-1, dilation)).transpose(2, 3).flatten(2, 3)

    return attend


class _Block(nn.Module):
    def __init__(self, sizes: SimpleNamespace, dilation: int, is_first: bool) -> None:
        super().__init__()
        width, groups = sizes.width, sizes.groups
        inputs, neck_groups = (width, 1) if is_first else (2 * width, groups)
        self.bottleneck = nn.Conv1d(inputs, width // 4, 1, groups=neck_groups)
        self.dilated = nn.Conv1d(width // 4, 2 * width, sizes.kernel, 1, "same", dilation, groups)
        self.norm = _norm(2 * width)

    def forward(self, features: Tensor) -> Tensor:
        active = self.dilated(self.bottleneck(features)).relu()
        if features.shape != active.shape:
            features = torch.cat([features, features], dim=1)
        return self.norm(active + features)


class _Layer(nn.Module):
    def __init__(self, sizes: SimpleNamespace, attend: Attend) -> None:
        super().__init__()
        self.heads, self.rate, self.attend = sizes.heads, sizes.attention_dropout, attend
        width, wide = sizes.width, sizes.feedforward
        blocks = (_Block(sizes, each, place == 0) for place, each in enumerate(sizes.dilations))
        self.blocks, self.drop = nn.Sequential(*blocks), nn.Dropout(sizes.dropout)
        self.value, self.output = nn.Linear(width, width), nn.Linear(width, width)
        self.widen, self.narrow = nn.Linear(width, wide), nn.Linear(wide, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in "ab")

    def forward(self, features: Tensor) -> Tensor:
        values = self.value(features)
        # The fused kernels need one type throughout, and features that lie side by side.
        both = self.blocks(features.mT).mT.to(values.dtype).contiguous()
        query, keys, values = (
            part.unflatten(2, (self.heads, -1)).transpose(1, 2)
            for part in (*both.chunk(2, dim=2), values)
        )
        mixed = self.attend(query, keys, values, self.rate if self.training else 0.0)
        mixed = self.output(mixed.transpose(1, 2).flatten(2))
        features = self.norms[0](features + self.drop(mixed))
        wide = self.drop(functional.gelu(self.widen(features)))
        return self.norms[1](features + self.drop(self.narrow(wide)))


class Bdc(nn.Module):
    """`options` are the `model` of a config, and `signal` is of the length that it will get."""

    def __init__(self, options: Mapping[str, Any], form: str, signal: Tensor) -> None:
        super().__init__()
        sizes = SimpleNamespace(**options)
        attend = _attention(form, signal.shape[2], sizes.reach, sizes.dilation, signal.device)
        self.embed, self.norm = nn.Conv1d(1, sizes.width, 11, padding="same"), _norm(sizes.width)
        self.layers = nn.Sequential(*(_Layer(sizes, attend) for _ in range(sizes.layers)))
        self.project = nn.Conv1d(sizes.width, 1, 11, padding="same")

    def forward(self, signal: Tensor) -> Tensor:
        """(batch, 1, time) to the same."""
        return self.project(self.layers(self.norm(self.embed(signal)).relu().mT).mT)
