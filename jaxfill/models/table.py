"""Every model by name: its network, its loss, and how it imputes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from jaxfill.models import brits, cnnae_loss, naomi_loss, pulse, xresnet
from jaxfill.models.batch import Batch, Mask, Scalar, Signals, Terms
from jaxfill.models.cnnae import CNNAE
from jaxfill.models.coordinate_cnnae import CoordinateCNNAE
from jaxfill.models.deepmvi import DeepMVI
from jaxfill.models.multi_cnnae import MultiCNNAE
from jaxfill.models.naomi import Naomi
from jaxfill.models.transformer import Transformer


@dataclass(frozen=True)
class Recipe:
    """The keyword arguments of `network` and `loss` are the config's `model` and `loss`."""

    network: type[Any]
    # What it is built for: one participant's channels, each participant's, any that have
    # positions, or everybody's. With a single channel, everybody's means any of that kind.
    serves: Literal["one", "each", "positions", "everybody"]
    # (model, truth, hidden, key) to the loss and its terms. Validation gives no key.
    loss: Callable[..., tuple[Scalar, Terms]]
    impute: Callable[[Any, Batch], dict[str, Signals]]  # "mean", and "variance" if `has_std`
    has_std: bool = False
    # For an adversarial stage: the terms "critic_loss", "generator_loss" and "belief_in_fill".
    contest: Callable[[Any, Batch, Mask], Terms] | None = None
    classifies: bool = False  # it repairs nothing, and `impute` gives the classes' "chances"
    attends: bool = False  # from every sample, which takes far more memory than the features do


MODELS = {
    "cnnae": Recipe(CNNAE, "one", cnnae_loss.masked_loss, cnnae_loss.impute, has_std=True),
    "m_cnnae": Recipe(MultiCNNAE, "each", cnnae_loss.masked_loss, cnnae_loss.impute, has_std=True),
    "coordinate_cnnae": Recipe(
        CoordinateCNNAE, "positions", cnnae_loss.masked_loss, cnnae_loss.impute, has_std=True
    ),
    "transformer": Recipe(
        Transformer, "everybody", pulse.masked_prediction_loss, pulse.impute, attends=True
    ),
    "deepmvi": Recipe(DeepMVI, "everybody", pulse.masked_prediction_loss, pulse.impute),
    "brits": Recipe(brits.Brits, "everybody", brits.loss, pulse.impute),
    "naomi": Recipe(Naomi, "everybody", naomi_loss.loss, pulse.impute, contest=naomi_loss.contest),
    "xresnet": Recipe(
        xresnet.XResNet, "everybody", xresnet.loss, xresnet.classify, classifies=True
    ),
}
