"""The paper-size BDC transformer in plain PyTorch, to time our training step against."""

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTH, HEADS, GROUPS, RATE = 256, 4, 8, 0.1


def _norm(width: int) -> nn.Module:
    """Batch normalisation of one signal at a time, as ours is."""
    return nn.GroupNorm(width, width)


class _Block(nn.Module):
    def __init__(self, dilation: int) -> None:
        super().__init__()
        inputs, groups = (WIDTH, 1) if dilation == 1 else (2 * WIDTH, GROUPS)
        self.bottleneck = nn.Conv1d(inputs, WIDTH // 4, 1, groups=groups)
        self.dilated = nn.Conv1d(WIDTH // 4, 2 * WIDTH, 15, 1, "same", dilation, GROUPS)
        self.norm = _norm(2 * WIDTH)

    def forward(self, features: Tensor) -> Tensor:
        active = self.dilated(self.bottleneck(features)).relu()
        if features.shape != active.shape:
            features = torch.cat([features, features], dim=1)
        return self.norm(active + features)


class _Layer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.blocks = nn.Sequential(*(_Block(2**power) for power in range(6)))
        self.value, self.output = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.widen, self.narrow = nn.Linear(WIDTH, 2048), nn.Linear(2048, WIDTH)
        self.norms, self.drop = nn.ModuleList(nn.LayerNorm(WIDTH) for _ in "ab"), nn.Dropout(RATE)

    def forward(self, features: Tensor) -> Tensor:
        parts = (*self.blocks(features.mT).mT.chunk(2, dim=2), self.value(features))
        heads = (part.unflatten(2, (HEADS, -1)).transpose(1, 2) for part in parts)
        mixed = functional.scaled_dot_product_attention(*heads, dropout_p=RATE * self.training)
        mixed = self.output(mixed.transpose(1, 2).flatten(2))
        features = self.norms[0](features + self.drop(mixed))
        wide = self.drop(functional.gelu(self.widen(features)))
        return self.norms[1](features + self.drop(self.narrow(wide)))


class Bdc(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.norm = nn.Conv1d(1, WIDTH, 11, padding="same"), _norm(WIDTH)
        self.layers = nn.Sequential(_Layer(), _Layer())
        self.project = nn.Conv1d(WIDTH, 1, 11, padding="same")

    def forward(self, signal: Tensor) -> Tensor:
        """(batch, 1, time) to the same."""
        return self.project(self.layers(self.norm(self.embed(signal)).relu().mT).mT)

    def take(self, weights: dict[str, Tensor]) -> None:
        """Loads jaxfill's weights. It fails unless every one of its own gets a value."""
        state = {}
        for name, array in weights.items():
            if array.ndim == 4:  # (group, tap, in, out)
                array = array.permute(0, 3, 2, 1).flatten(0, 1)
            else:
                array = array.permute(list(reversed(range(array.ndim))))
            own = name.replace("encoder.", "").replace("query_key.", "")
            if "." in own:
                state[own.replace("kernel", "weight").replace("scale", "weight")] = array
        self.load_state_dict(state)
