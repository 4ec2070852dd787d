"""Everything that a config determines. Making it refuses one that does not fit the data."""

import copy
import math

import jax
import numpy as np
from ml_collections import ConfigDict

from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError, listing
from jaxfill.io import exported
from jaxfill.models.batch import blank_batch
from jaxfill.models.network import Network
from jaxfill.training.adversarial import AdversarialSteps
from jaxfill.training.batches import Share
from jaxfill.training.selection import Selection, select
from jaxfill.training.sharding import Placement
from jaxfill.training.step import Steps


class Experiment:
    """`config` has every key, as `configs.loading` gives it. Nothing is compiled yet.

    A `selection` takes the place of the config's data.
    """

    def __init__(self, config: ConfigDict, selection: Selection | None = None) -> None:
        self.config = config = copy.deepcopy(config)
        self.placement = Placement(config.shard_parameters)
        if config.per_device_batch_size:
            config.batch_size = config.per_device_batch_size * jax.device_count()
        self.placement.check_batch(config.batch_size, config.optimiser.accumulate)
        self.share = Share(jax.process_index(), jax.process_count())
        parent = exported.read(config.init_from) if config.init_from else None
        self.selection = selection or select(config, parent.layout if parent else None)
        layout = self.selection.layout
        if self.selection.classes:
            config.model.classes = ",".join(self.selection.classes)
        self.network = Network(config.model.to_dict(), layout, config.precision, config.remat)
        if "recipe" in config.model:
            _require_usable(self.network)
        self.inherited = {}
        if parent:
            _require_fit(parent, layout, self.network)
            self.inherited = parent.weights
        windows = sum(map(len, self.selection.ranges("train").values()))
        ordinary = config.steps or math.ceil(config.epochs * windows / config.batch_size)
        contested = config.adversarial.steps if self.network.recipe.contest else 0
        self.total = ordinary + contested
        kind = AdversarialSteps if self.network.recipe.contest else Steps
        self.steps = kind(config, self.network, self.placement, ordinary)


def _require_usable(network: Network) -> None:
    """A user's model that could not repair is refused now, and not after its training."""
    if not network.parameters:
        raise InputError(f"{network.name} has no nnx.Param to train.")
    shape = (2, max(network.layout.counts), network.layout.window)
    outputs = jax.eval_shape(network.impute, network.shapes, blank_batch(shape))
    found = jax.tree.map(np.shape, outputs)
    wanted = dict.fromkeys(("mean", "variance")[: 1 + network.traits.has_std], shape)
    if found != wanted and not network.traits.classifies:
        raise InputError(
            f"For a batch of the shape {shape}, the recipe's `impute` must give {wanted}, and it "
            f"gives {found}. Arrays are (batch, channel, time), and a variance needs `has_std`."
        )


def _require_fit(parent: exported.Export, layout: Layout, network: Network) -> None:
    for what in ("kind", "sfreq", "scaling"):
        old, new = getattr(parent.layout, what), getattr(layout, what)
        # Starting from another kind of signal is transfer learning, unless participants stay on.
        if old != new and network.own_layers:
            raise InputError(f"The model in init_from has the {what} {old}, and this run {new}.")

    def shape(name: str, full: tuple[int, ...]) -> tuple[int, ...]:
        return full[2:] if name in network.own_layers else full

    if unfit := [
        name
        for name, old in parent.weights.items()
        if name not in network.shapes
        or shape(name, old.shape) != shape(name, network.shapes[name].shape)
    ]:
        raise InputError(
            f"The model in init_from does not fit this config's (at {listing(unfit, 3)}). It was "
            f"trained with {parent.config['model']}."
        )
