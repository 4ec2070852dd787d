"""The folder of an exported model. `docs/training.md` describes the format."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core import paths
from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError, listing
from jaxfill.io import atomic, guards, versioned

FORMAT_VERSION = 1
DESCRIPTION, WEIGHTS, PROGRAM = "model.json", "weights.npz", "impute.stablehlo"


@dataclass(frozen=True)
class Export:
    config: dict[str, Any]
    layout: Layout
    step: int
    validation_loss: float | None
    weights: dict[str, Any]


def files(folder: Path) -> tuple[Path, ...]:
    return tuple(folder.absolute() / name for name in (DESCRIPTION, WEIGHTS, PROGRAM))


def read(folder: Path) -> Export:
    paths.refuse_address(folder)
    if not (folder / DESCRIPTION).is_file():
        hint = "Check the path."
        if (folder / "experiment.json").is_file():
            hint = f"It is a workdir: run `jaxfill export --workdir {folder} --out FOLDER` first."
        raise InputError(f"{folder} is not an exported model, as it has no {DESCRIPTION}. {hint}")
    stored = versioned.read(folder / DESCRIPTION, FORMAT_VERSION)
    try:
        if lacking := {"config", "layout", "step", "validation_loss"} - set(stored):
            raise InputError(f"{DESCRIPTION} lacks {listing(sorted(lacking))}")
        config, layout = stored["config"], Layout.from_json(stored["layout"])
        if not (isinstance(config, dict) and isinstance(config.get("model"), dict)):
            raise InputError(f"the config in {DESCRIPTION} describes no model")
        weights = _read_weights(folder / WEIGHTS)
    except (InputError, MemoryError, PermissionError) as error:
        raise InputError(
            f"The model in {folder} is damaged ({error}). Copy or export it again."
        ) from error
    return Export(config, layout, stored["step"], stored["validation_loss"], weights)


def _read_weights(path: Path) -> dict[str, Any]:
    with guards.library("NumPy"), path.open("rb") as file, np.load(file) as arrays:
        weights = dict(arrays)
    for name, array in weights.items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
            raise InputError(f"{name} in {path.name} is no array of numbers")
    return weights


def check_target(folder: Path, overwrite: bool) -> None:
    atomic.check_folder(folder, (DESCRIPTION, WEIGHTS, PROGRAM), "an export", overwrite)


def write(folder: Path, export: Export, program: bytes, overwrite: bool = True) -> None:
    """Replaces `folder` only once the new one is whole."""
    folder = paths.local(folder)
    description = {
        "step": export.step,
        "validation_loss": export.validation_loss,
        "config": export.config,
        "layout": export.layout.to_json(),
    }
    with atomic.folder_appearing_whole(folder, lambda: check_target(folder, overwrite)) as scratch:
        np.savez(scratch / WEIGHTS, **export.weights)
        (scratch / PROGRAM).write_bytes(program)
        versioned.write(scratch / DESCRIPTION, FORMAT_VERSION, description)
