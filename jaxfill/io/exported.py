"""The folder of an exported model. `docs/training.md` describes the format."""

import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError, listing
from jaxfill.io import versioned

FORMAT_VERSION = 1
DESCRIPTION, WEIGHTS, PROGRAM = "model.json", "weights.npz", "impute.stablehlo"


@dataclass(frozen=True)
class Export:
    config: dict[str, Any]
    layout: Layout
    step: int
    validation_loss: float | None
    weights: dict[str, Any]


def read(folder: Path) -> Export:
    if not (folder / DESCRIPTION).is_file():
        hint = "Check the path."
        if (folder / "experiment.json").is_file():
            hint = f"It is a workdir: run `jaxfill export --workdir {folder} --out FOLDER` first."
        raise InputError(f"{folder} is not an exported model, as it has no {DESCRIPTION}. {hint}")
    stored = versioned.read(folder / DESCRIPTION, FORMAT_VERSION)
    try:
        with (folder / WEIGHTS).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            weights = dict(arrays)
        layout = Layout.from_json(stored["layout"])
        return Export(stored["config"], layout, stored["step"], stored["validation_loss"], weights)
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(
            f"The model in {folder} is damaged ({error!r}). Copy or export it again."
        ) from error


def check_target(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The output {folder} is a file. Name a folder.")
    names = {path.name for path in folder.iterdir()} if folder.exists() else set()
    if foreign := sorted(names - {DESCRIPTION, WEIGHTS, PROGRAM}):
        raise InputError(f"The output {folder} holds {listing(foreign, 3)}. Name a new folder.")
    if names and not overwrite:
        raise InputError(f"{folder} holds an export. Name another, or replace it with --overwrite.")


def write(folder: Path, export: Export, program: bytes) -> None:
    """Replaces `folder` only once the new one is whole."""
    folder = folder.resolve()
    scratch = folder.with_name(f".jaxfill-{uuid.uuid4().hex[:12]}.partial")
    replaced = scratch.with_suffix(".replaced")
    description = {
        "step": export.step,
        "validation_loss": export.validation_loss,
        "config": export.config,
        "layout": export.layout.to_json(),
    }
    try:
        scratch.mkdir(parents=True)
        np.savez(scratch / WEIGHTS, **export.weights)
        (scratch / PROGRAM).write_bytes(program)
        versioned.write(scratch / DESCRIPTION, FORMAT_VERSION, description)
        if folder.exists():
            folder.rename(replaced)
        scratch.rename(folder)
        shutil.rmtree(replaced, ignore_errors=True)
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}. Choose another.") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
