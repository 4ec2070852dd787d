"""What the PulseImpute configs share."""

from ml_collections import ConfigDict

from jaxfill.configs import base
from jaxfill.core.errors import require_choice


def ptbxl(model: str, masks: str) -> ConfigDict:
    """The paper's task on lead I, with 30% of transient or extended loss."""
    config = base.defaults(model, masks)
    config.batch_size = 64
    config.data.channels = "I"
    config.optimiser.learning_rate = 1e-3
    # The paper trained for at most a day and kept the best epoch. It gives no number of epochs.
    config.epochs = 200.0
    if "block" in config.loss and "block" in config.masks:
        config.loss.block = config.masks.block
    return config


def draft(masks: str) -> ConfigDict:
    """The draft's task: each of twelve leads loses 15%, in chunks of 0.05 s or of 0.55 s."""
    require_choice("mask", masks, ("transient", "extended"))
    config = ptbxl("transformer", "transient")
    config.data.channels = ""
    config.model.width, config.model.layers = 1024, 1
    config.masks.share = 0.15
    config.masks.block = config.loss.block = 5 if masks == "transient" else 55
    config.loss.absolute = True
    return config


def naomi(longest_step: int, masks: str) -> ConfigDict:
    config = ptbxl("naomi", masks)
    config.model.longest_step = longest_step
    config.epochs = 20.0
    config.optimiser.schedule = "step"
    config.optimiser.clip = 10.0
    config.adversarial.steps = 2000 + 4 * 60_000
    return config


def five_minutes(kind: str) -> ConfigDict:
    """The paper's BDC on MIMIC, under real patterns of loss."""
    config = base.defaults("transformer", "patterns")
    config.steps = 50_000
    config.batch_size = 4
    config.model.reach = 800
    config.model.centre = "mean" if kind == "ppg" else "mode"
    config.optimiser.learning_rate = 1e-3
    config.remat = True
    config.validation_windows = 64
    return config
