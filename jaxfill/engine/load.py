"""`jaxfill.load`."""

import os
from dataclasses import replace
from importlib import import_module

from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.engine.model import Model
from jaxfill.io import fitted
from jaxfill.methods import table  # noqa: F401 (its methods register the classes that are stored)
from jaxfill.methods.base import Method


def load(folder: str | os.PathLike[str], participant: str | None = None) -> Model | Method:
    """Opens a fitted model or an exported network, for the `method` of `jaxfill.repair`.

    Args:
        folder: What `Model.save`, `jaxfill fit` or `jaxfill export` wrote.
        participant: Whose layers of an exported M-CNNAE to use. If None, each repair takes those
            that best predict the recording's good channels, and says which.

    Raises:
        InputError: If the folder holds neither, or is damaged.
    """
    path = paths.local(folder)
    if not fitted.is_in(path):
        # Flax takes a while to import, and only networks need it.
        from jaxfill.models.learned import Learned

        return Learned.from_export(path, participant)
    if participant is not None:
        raise InputError(
            f"{folder} holds a fitted model, which has no participants to choose from."
        )
    model = fitted.read(path, on_unknown_class=lambda: import_module("jaxfill.models.learned"))
    if not isinstance(model, Model):
        raise InputError(f"The model in {folder} is damaged. Copy or fit it again.")
    return replace(model, files=fitted.files(path))
