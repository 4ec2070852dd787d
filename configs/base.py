"""Every key of a config, with its default."""

import inspect
from collections.abc import Callable
from typing import Any

from ml_collections import ConfigDict

from jaxfill.core.errors import require_choice
from jaxfill.models.table import MODELS
from jaxfill.training.masks import MASKS

__all__ = ["defaults"]


def defaults(model: str, masks: str = "electrodes") -> ConfigDict:
    """A locked config for one model and one kind of mask, so that a misspelt key fails."""
    require_choice("model", model, MODELS)
    require_choice("mask", masks, MASKS)
    config = {
        "seed": 0,
        "steps": 0,  # if 0, as many as `epochs` take
        "epochs": 0.0,
        "batch_size": 16,  # over all devices, for one update
        "model": {"name": model, **_options(MODELS[model].network.__init__)},
        "loss": _options(MODELS[model].loss),
        "masks": {"name": masks, **_options(MASKS[masks])},
        "data": {
            "path": "",  # of a prepared data set
            "simulated": 0,  # instead of a path: this many participants with simulated EEG
            "participants": "",  # only these, with commas between
            "channels": "",  # likewise
            "separate_channels": False,  # each is a signal of its own, for a one-channel model
            "electrodes": (0, 0),  # gives each participant a random subset of this many, or between
            "window": 0,  # samples, cut at random from the stored windows; 0 for all
            "common_scale": False,  # one scale for a participant, not one for each channel
            "balanced": True,  # participants take turns, however many windows each has
            "flip": False,  # negates half of the windows
            "threads": 4,
        },
        "optimiser": {  # AdamW
            "learning_rate": 1e-4,
            "schedule": "constant",  # or "cosine", or "step": a tenth from halfway
            "warmup_steps": 0,
            "clip": 0.0,  # the gradient's greatest norm; 0 for none
            "weight_decay": 0.0,
            "accumulate": 1,  # a batch is worked through in this many parts
        },
        "precision": "float32",  # or "bfloat16"; weights and losses stay float32
        "remat": False,
        "shard_parameters": False,
        "init_from": "",  # an export whose weights to start from
        "own_layers_only": False,  # with `init_from`: leaves M-CNNAE's shared core as it is
        "log_every": 10,
        "validate_every": 500,
        "validation_windows": 512,  # at most
        "checkpoint_every": 500,  # and at each validation
    }
    if MODELS[model].contest:
        config["adversarial"] = {
            "steps": 0,  # after the others; each updates either the critic or the generator
            "warm_steps": 2000,  # the critic trains alone for at most this many,
            "warm_below": 0.3,  # or until it believes in the fills less than this
            "critic_turns": 3,  # for each of the generator's
            "generator_below": 0.8,  # which is left out unless the belief is below this
            "critic_rate": 1e-3,
            "generator_rate": 1e-6,
        }
    return ConfigDict(config).lock()


def _options(function: Callable[..., Any]) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in {"dtype", "remat", "rngs"}
    }
