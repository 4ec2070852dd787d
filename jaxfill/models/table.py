"""Every model by name: its network, its loss, and how it imputes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from jaxfill.models import cnnae_loss
from jaxfill.models.batch import Batch, Scalar, Signals, Terms
from jaxfill.models.cnnae import CNNAE
from jaxfill.models.coordinate_cnnae import CoordinateCNNAE
from jaxfill.models.multi_cnnae import MultiCNNAE


@dataclass(frozen=True)
class Recipe:
    """The keyword arguments of `network` and `loss` are the config's `model` and `loss`."""

    network: type[Any]
    # What it is built for: one set of channels, each participant's, or any that have positions.
    serves: Literal["one", "each", "positions"]
    # (model, truth, hidden, key) to the loss and its terms. Validation gives no key.
    loss: Callable[..., tuple[Scalar, Terms]]
    impute: Callable[[Any, Batch], dict[str, Signals]]  # "mean", and "variance" if `has_std`
    has_std: bool = False


MODELS = {
    "cnnae": Recipe(CNNAE, "one", cnnae_loss.masked_loss, cnnae_loss.impute, has_std=True),
    "m_cnnae": Recipe(MultiCNNAE, "each", cnnae_loss.masked_loss, cnnae_loss.impute, has_std=True),
    "coordinate_cnnae": Recipe(
        CoordinateCNNAE, "positions", cnnae_loss.masked_loss, cnnae_loss.impute, has_std=True
    ),
}
