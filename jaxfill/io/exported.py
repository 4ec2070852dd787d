"""The folder of an exported model. `docs/training.md` describes the format."""

import functools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core import paths
from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError, listing
from jaxfill.io import atomic, buckets, guards, versioned
from jaxfill.io.buckets import Place

FORMAT_VERSION = 1
DESCRIPTION, WEIGHTS, PROGRAM = "model.json", "weights.npz", "impute.stablehlo"
_FILES = (DESCRIPTION, WEIGHTS, PROGRAM)


@dataclass(frozen=True)
class Export:
    config: dict[str, Any]
    layout: Layout
    step: int
    validation_loss: float | None
    weights: dict[str, Any]
    program: bytes = b""  # read only for a user's own model, which jaxfill cannot build


def files(folder: str | os.PathLike[str]) -> tuple[Path, ...]:
    """Those on this machine, which no output may replace."""
    return (
        ()
        if buckets.is_remote(folder)
        else tuple(paths.local(folder).absolute() / n for n in _FILES)
    )


def read(name: str | os.PathLike[str]) -> Export:
    folder = buckets.locate(name)
    if DESCRIPTION not in (names := buckets.names_in(folder)):
        hint = "Check the path."
        if "experiment.json" in names:
            hint = f"It is a workdir: run `jaxfill export --workdir {folder} --out FOLDER` first."
        raise InputError(f"{folder} is not an exported model, as it has no {DESCRIPTION}. {hint}")
    stored = versioned.read(folder / DESCRIPTION, FORMAT_VERSION)
    with buckets.local_copy(folder, {WEIGHTS, PROGRAM}.intersection(names)) as copy:
        try:
            if lacking := {"config", "layout", "step", "validation_loss"} - set(stored):
                raise InputError(f"{DESCRIPTION} lacks {listing(sorted(lacking))}")
            config, layout = stored["config"], Layout.from_json(stored["layout"])
            if not (isinstance(config, dict) and isinstance(config.get("model"), dict)):
                raise InputError(f"the config in {DESCRIPTION} describes no model")
            weights = _read_weights(copy / WEIGHTS)
            is_needed = "recipe" in config["model"] and PROGRAM in names
            program = (copy / PROGRAM).read_bytes() if is_needed else b""
        except (InputError, MemoryError, OSError) as error:
            raise InputError(
                f"The model in {folder} is damaged ({error}). Copy or export it again."
            ) from error
    return Export(config, layout, stored["step"], stored["validation_loss"], weights, program)


def _read_weights(path: Path) -> dict[str, Any]:
    with guards.library("NumPy"), path.open("rb") as file, np.load(file) as arrays:
        weights = dict(arrays)
    for name, array in weights.items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
            raise InputError(f"{name} in {path.name} is no array of numbers")
    return weights


def check_target(folder: Place, overwrite: bool) -> None:
    atomic.check_folder(folder, _FILES, "an export", overwrite)


def write(
    name: str | os.PathLike[str], export: Export, program: bytes, overwrite: bool = True
) -> None:
    """Replaces the folder only once the new one is whole."""
    folder = buckets.locate(name)
    description = {
        "step": export.step,
        "validation_loss": export.validation_loss,
        "config": export.config,
        "layout": export.layout.to_json(),
    }
    check = functools.partial(check_target, folder, overwrite)
    with (
        atomic.folder_appearing_whole(folder, check)
        if isinstance(folder, Path)
        else buckets.published(folder, DESCRIPTION, check)
    ) as scratch:
        np.savez(scratch / WEIGHTS, **export.weights)
        if program:
            (scratch / PROGRAM).write_bytes(program)
        versioned.write(scratch / DESCRIPTION, FORMAT_VERSION, description)
