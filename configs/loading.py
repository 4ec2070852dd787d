"""Loading a config with its overrides, and refusing a wrong one."""

import importlib.resources
import re
from collections.abc import Sequence
from pathlib import Path

from absl import flags
from ml_collections import ConfigDict, config_flags

from jaxfill.configs import base
from jaxfill.core import neighbours, paths
from jaxfill.core.errors import InputError, require_choice
from jaxfill.io import buckets
from jaxfill.models.recipe import Recipe
from jaxfill.models.table import recipe_of
from jaxfill.training.config import flatten

_DEFINITION = re.compile(r"^def\sget_config", re.MULTILINE)
_PATHS = ("data.path", "masks.path", "init_from")
_AT_LEAST_ONE = (
    "batch_size log_every validate_every validation_windows checkpoint_every optimiser.accumulate "
    "data.threads keep_checkpoints"
)


def load(name: str, overrides: Sequence[str] = ()) -> ConfigDict:
    """`name` is a file or a config that ships, and after a colon the argument of its `get_config`.

    Overrides read `--config.key=value`.
    """
    paths.refuse_address(name)
    file, colon, argument = name.partition(":")
    path = _locate(file)
    if file not in shipped():
        neighbours.make_importable(path.resolve().parent)
    source = f"--config={path}{colon}{argument}"
    keys = flatten(_parse(name, [source]).to_dict())
    for override in overrides:
        if override.startswith("-") and not override[1:2].isdigit():
            flag = override.lstrip("-").partition("=")[0].removeprefix("no")
            if not flag.startswith("config."):
                raise InputError(f"Unknown flag {override}. See `jaxfill train --help`.")
            require_choice("config key", flag.removeprefix("config."), keys)
    given = {each.partition("=")[0].lstrip("-") for each in overrides}
    config = _parse(name, [source, *overrides])
    if "config.batch_size" in given and config.get("per_device_batch_size"):
        raise InputError(
            "per_device_batch_size overrules batch_size. Drop --config.batch_size, or add "
            "--config.per_device_batch_size=0."
        )
    return checked(config)


def recipe(name: str) -> Recipe:
    """The user's own, from her config file."""
    if "recipe" not in (model := load(name).model):
        raise InputError(f"The config {name} has no recipe of its own. Drop --recipe.")
    return recipe_of(model)


def checked(config: ConfigDict) -> ConfigDict:
    """A copy with every key, in which each value is of a usable type and size."""
    given = flatten(config.to_dict())
    is_own = "model.recipe" in given
    model = recipe_of(config.model) if is_own else given.get("model.name", "")
    whole = base.defaults(model, given.get("masks.name", "electrodes"))
    keys = flatten(whole.to_dict())
    for key, value in given.items():
        require_choice("config key", key, keys)
        try:
            whole.update_from_flattened_dict({key: value})
        except TypeError:
            kind = type(keys[key]).__name__
            raise InputError(f"The config's {key} must be of type {kind}, not {value!r}.") from None
    for key, value in flatten(whole.to_dict()).items():
        if key in _PATHS and not buckets.is_remote(value):
            paths.refuse_address(value, buckets.TAKEN)
        if is_own and key.startswith(("model.", "loss.")):
            continue  # only her code knows what its options may be
        is_size = key.startswith("model.") and type(value) is int and keys[key] > 0
        least = int(is_size or key in _AT_LEAST_ONE.split())
        if type(value) in (int, float) and not value >= least:
            raise InputError(f"The config's {key} must be at least {least}, not {value}.")
    require_choice("precision", whole.precision, ("float32", "bfloat16"))
    require_choice("matmul_precision", whole.matmul_precision, ("tensorfloat32", "highest"))
    if not (whole.steps or whole.epochs or flatten(whole.to_dict()).get("adversarial.steps")):
        raise InputError(
            "The config has neither steps nor epochs. Set one, as in --config.steps=9."
        )
    if whole.own_layers_only and not (whole.init_from and whole.model.name == "m_cnnae"):
        raise InputError("own_layers_only needs the model m_cnnae, and an export in init_from.")
    return whole


def shipped() -> dict[str, Path]:
    files = Path(str(importlib.resources.files("jaxfill.configs"))).glob("*.py")
    return {file.stem: file for file in sorted(files) if _DEFINITION.search(file.read_text())}


def _locate(name: str) -> Path:
    path = paths.local(name)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"There is no config file {path}. Check the path.")
    files = shipped()
    require_choice("config", name, files)
    return files[name]


def _parse(name: str, arguments: list[str]) -> ConfigDict:
    values, argv = flags.FlagValues(), ["train", *arguments]
    config_flags.DEFINE_config_file("config", flag_values=values, sys_argv=argv)
    try:
        rest = values(argv)[1:]
        values.config.to_dict()
    except Exception as error:  # the file is the user's code
        raise InputError(f"The config {name} cannot be used: {error}") from error
    if rest:
        raise InputError(f"train takes only flags, but got {rest[0]!r}.")
    return values.config
