"""M-CNNAE in PyTorch, with unpadded layers for each participant, and its loss."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

_HEADS, _STRIDE, _DILATIONS, _LEAST_VARIANCE = 4, 8, (1, 2, 1, 2), 1e-3


class _Gated(nn.Module):
    def __init__(self, width: int, dilation: int, is_last: bool) -> None:
        super().__init__()
        self.gated = nn.Conv1d(width, 2 * width, 2, dilation=dilation)
        self.skip = nn.Linear(width, width)
        self.residual = None if is_last else nn.Linear(width, width)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        causal = functional.pad(features.mT, (self.gated.dilation[0], 0))
        value, gate = self.gated(causal).mT.chunk(2, dim=2)
        active = value.tanh() * gate.sigmoid()
        onward = features if self.residual is None else features + self.residual(active)
        return onward, self.skip(active)


class _Core(nn.Module):
    def __init__(self, width: int, code_size: int) -> None:
        super().__init__()
        self.encoder = nn.ModuleList(nn.Conv1d(width, width, 4, 2, 1) for _ in range(3))
        self.to_code = nn.Linear(width, code_size)
        self.upsample = nn.Linear(code_size, _STRIDE * width)
        self.wavenet = nn.ModuleList(
            _Gated(width, dilation, place == len(_DILATIONS))
            for place, dilation in enumerate(_DILATIONS, 1)
        )

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Features are (batch, time, width), of a length that the stride divides."""
        encoded = features.mT
        for layer in self.encoder:
            encoded = functional.gelu(layer(encoded), approximate="tanh")
        code = self.to_code(encoded.mT)
        decoded = features = self.upsample(code).reshape(features.shape)
        for gated in self.wavenet:
            features, skip = gated(features)
            decoded = decoded + skip
        return decoded, code


class MultiCnnae(nn.Module):
    """With `joined`, only the participants' own layers are in the loop, and the core runs once."""

    def __init__(self, options: Mapping[str, Any], counts: Sequence[int], joined: bool) -> None:
        super().__init__()
        width, self.joined = options["width"], joined
        self.core = _Core(width, options["code_size"])
        self.inputs = nn.ModuleList(nn.Linear(2 * count, width, bias=False) for count in counts)
        self.heads = nn.ModuleList(nn.Linear(width, _HEADS * count) for count in counts)

    def forward(self, signals: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """From each one's (batch, channel, time) to (head, batch, channel, time), and the code."""
        features = []
        for layer, signal in zip(self.inputs, signals, strict=True):
            both = torch.stack([signal, signal.diff(dim=2, prepend=signal[..., :1])], dim=2)
            features.append(layer(both.flatten(1, 2).mT))
        if self.joined:
            sizes = [len(signal) for signal in signals]
            cores = list(
                zip(*(x.split(sizes) for x in self.core(torch.cat(features))), strict=True)
            )
        else:
            cores = [self.core(own) for own in features]
        return [
            (layer(decoded).unflatten(2, (-1, _HEADS)).permute(3, 0, 2, 1), code)
            for layer, (decoded, code) in zip(self.heads, cores, strict=True)
        ]


def own_layers(ours: dict[str, Tensor], counts: Sequence[int]) -> dict[str, Tensor]:
    """From our padded stacks, by the names that they have here."""
    state = {}
    for person, count in enumerate(counts):
        state[f"inputs.{person}.weight"] = ours["input_kernel"][person, :count].flatten(0, 1).T
        state[f"heads.{person}.weight"] = ours["head_kernel"][person, :count].flatten(0, 1)
        state[f"heads.{person}.bias"] = ours["head_bias"][person, :count].flatten()
    return state


def losses(heads: Tensor, code: Tensor, truth: Tensor) -> Tensor:
    """Of each window, with the weights that our config gives the two penalties."""

    def likelihood(target: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        variance = functional.softplus(spread) + _LEAST_VARIANCE
        terms = (2 * math.pi * variance).log() + (target - mean).square() / variance
        return 0.5 * terms.mean(dim=(1, 2))

    fit = likelihood(truth, *heads[:2]) + likelihood(truth.diff(dim=2), *heads[2:, ..., 1:])
    margin = (code.abs() - 1).relu().square().mean(dim=(1, 2))
    slowness = (code.diff(dim=1).square().mean(dim=2) + 1e-8).sqrt().mean(dim=1).square()
    return fit + margin + 0.01 * slowness
