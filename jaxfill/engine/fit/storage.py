"""`jaxfill.load`."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.engine.fit.model import Model
from jaxfill.io import buckets, fitted
from jaxfill.methods import table  # noqa: F401 (its methods register the classes that are stored)
from jaxfill.methods.base import Method
from jaxfill.methods.migrations import MIGRATIONS


def load(
    folder: str | os.PathLike[str], participant: str | None = None, *, recipe: Any = None
) -> Model | Method:
    """Opens a fitted model or an exported network, for the `method` of `jaxfill.repair`.

    Args:
        folder: What `Model.save`, `jaxfill fit` or `jaxfill export` wrote. It may lie at
            `gs://` or `s3://`.
        participant: Whose layers of an exported M-CNNAE to use. If None, each repair takes those
            that best predict the recording's good channels, and says which.
        recipe: The `jaxfill.Recipe` of your own model, to run it by its Python. If None, the
            export's StableHLO program runs, and nothing that the export names is imported.

    Raises:
        InputError: If the folder holds neither, or is damaged.
    """
    place = buckets.locate(folder)
    if fitted.DESCRIPTION not in buckets.names_in(place):
        # Flax takes a while to import, and only networks need it.
        from jaxfill.models.learned import Learned

        return Learned.from_export(place, participant, recipe)
    if participant is not None:
        raise InputError(
            f"{folder} holds a fitted model, which has no participants to choose from."
        )
    if recipe is not None:
        raise InputError(f"{folder} holds a fitted model. Give the recipe with the export instead.")
    with buckets.local_copy(place) as path:
        model = fitted.read(path, lambda: import_module("jaxfill.models.learned"), MIGRATIONS)
    if not isinstance(model, Model):
        raise InputError(f"The model in {folder} is damaged. Copy or fit it again.")
    return replace(model, files=fitted.files(place) if isinstance(place, Path) else ())
