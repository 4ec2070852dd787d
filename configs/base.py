"""Every key of a config, with its default."""

from typing import Any

from ml_collections import ConfigDict

from jaxfill.core.errors import InputError, require_choice
from jaxfill.models.recipe import Recipe, options_of
from jaxfill.models.table import recipe_of
from jaxfill.training.masks import MASKS

__all__ = ["defaults"]


def defaults(model: str | Recipe, masks: str = "electrodes") -> ConfigDict:
    """A locked config for one model and one kind of mask, so that a misspelt key fails.

    `model` is the name of one that ships, or a `jaxfill.Recipe` of your own.
    """
    named: dict[str, Any] = {"name": model}
    if isinstance(model, Recipe):
        named = {"name": model.network.__name__, "recipe": model}
    elif not isinstance(model, str):
        raise InputError(f"The model must be a name or a jaxfill.Recipe, not {model!r}.")
    recipe = recipe_of(named)
    require_choice("mask", masks, MASKS)
    config = {
        "seed": 0,
        "steps": 0,  # if 0, as many as `epochs` take
        "epochs": 0.0,
        "batch_size": 16,  # over all devices, for one update
        "per_device_batch_size": 0,  # if not 0, `batch_size` is this times the number of devices
        "model": named | recipe.network_options,
        "loss": recipe.loss_options,
        "masks": {"name": masks, **options_of(MASKS[masks])},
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
            "threads": 4,  # that read, in each process
            "workers": 0,  # Grain's processes for each of the run's; with 0, that reads itself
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
        "matmul_precision": "tensorfloat32",  # of float32 on an accelerator; or "highest"
        "fused_attention": True,  # on an accelerator, in bfloat16, without attention dropout
        "remat": False,
        "shard_parameters": False,
        "init_from": "",  # an export whose weights to start from
        "own_layers_only": False,  # with `init_from`: leaves M-CNNAE's shared core as it is
        "log_every": 10,
        "validate_every": 500,
        "validation_windows": 512,  # at most
        "checkpoint_every": 500,  # and at each validation
        "checkpoint_minutes": 10.0,  # and after this long without one; 0 for never
        "keep_checkpoints": 1,  # the last so many, and the best
        "stall_minutes": 30.0,  # a run that makes no progress for this long is ended; 0 for never
    }
    if recipe.contest:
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
