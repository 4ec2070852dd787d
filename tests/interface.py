"""Lists the public interface. Add to `stored/interface.txt` what a release adds:

python tests/interface.py >> tests/stored/interface.txt
"""

import importlib
import inspect
from pathlib import Path

from absl import flags

import jaxfill
from jaxfill import cli, data_pipelines
from jaxfill.configs import base, loading
from jaxfill.detect import LEVELS
from jaxfill.engine.plan import ESTIMATES
from jaxfill.evaluation.protocols import PROTOCOLS
from jaxfill.io.formats import FORMATS
from jaxfill.methods.table import METHODS
from jaxfill.models.table import MODELS
from jaxfill.training import config
from jaxfill.training.masks import MASKS

RELEASED = Path(__file__).parent / "stored/interface.txt"


def released():
    """A later line for the same argument gives it a new default."""
    return set({line.split("=")[0]: line for line in RELEASED.read_text().splitlines()}.values())


def arguments(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_keyword = parameter.kind is parameter.KEYWORD_ONLY
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if inspect.isfunction(parameter.default):
            default = "=function"
        if parameter.name != "self":
            yield f"{name} {'*' if is_keyword else place} {parameter.name}{default}"


def python():
    for module in (jaxfill, jaxfill.functional, jaxfill.methods, base, data_pipelines):
        for name in module.__all__:
            member, full = getattr(module, name), f"{module.__name__}.{name}"
            is_made_by_users = callable(member) and name not in {
                "InputError",
                "Model",
                "Recording",
                "Result",
            }
            yield from arguments(full, member) if is_made_by_users else [full]
    for name in ("get_channel", "save", "report", "to_mne", "draws", "save_beats", "trials"):
        yield from arguments(f"Result.{name}", getattr(jaxfill.Result, name))
    yield from ("Result.beats", "Result.gaps", "Result.rank")
    for name in ("push", "flush"):
        yield from arguments(f"Stream.{name}", getattr(jaxfill.Stream, name))
    yield from arguments("Model.save", jaxfill.Model.save)
    yield from ("Model.ch_names", "Model.notes", "Model.params")
    for name in ("get_channel", "get_data"):
        yield from arguments(f"Recording.{name}", getattr(jaxfill.Recording, name))


def commands():
    for command in cli._COMMANDS:
        importlib.import_module(f"jaxfill.cli.{command}").define(values := flags.FlagValues())
        yield from (f"jaxfill {command} --{flag}" for flag in values)


def config_keys():
    def keys(*names):
        return config.flatten(base.defaults(*names).to_dict())

    yield from (f"config {key}" for key in keys("naomi") if not key.startswith(("model", "loss")))
    for model in MODELS:
        # An export that was made before an option existed is rebuilt with its default.
        own = {k: v for k, v in keys(model).items() if k.startswith(("model", "loss"))}
        yield from (f"config of {model}: {key}={value!r}" for key, value in own.items())
    for mask in MASKS:
        yield from (f"config of {mask}: {key}" for key in keys("cnnae", mask) if "masks." in key)


def current():
    choices = {
        "method": METHODS,
        "detect": LEVELS,
        "estimate": ESTIMATES,
        "format": FORMATS,
        "protocol": PROTOCOLS,
        "data set": data_pipelines._BUILDERS,
        "shipped config": loading.shipped(),
    }
    named = [f"{what} {name}" for what, names in choices.items() for name in names]
    return [*python(), *commands(), *named, *config_keys()]


if __name__ == "__main__":
    known = released()
    for line in current():
        if line not in known:
            print(line)
