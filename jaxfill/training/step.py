"""The state of training, and the pure functions that advance and score it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Int
from ml_collections import ConfigDict

from jaxfill.core.errors import InputError
from jaxfill.models import backend
from jaxfill.models.batch import Batch, Scalar, Terms, blank_batch
from jaxfill.models.network import BATCH_AXIS, Network, Weights
from jaxfill.training import cpu, figures, flops, optimiser
from jaxfill.training.config import options
from jaxfill.training.masks import MASKS, Draw
from jaxfill.training.sharding import AXIS, Placement

Loss = Callable[..., tuple[Scalar, Terms]]

Sums = tuple[Terms, Weights]  # over windows: of the terms, and of how the module changed its state

_INIT, _TRAIN, _VALIDATE = range(3)
_STREAMS = 2**31  # apart from the keys that `split` gives, which are those of small numbers


class State(NamedTuple):
    step: Int[Array, ""]
    weights: Weights
    optimiser: dict[str, Any]  # by what it trains


class Steps:
    """`init`, `train` and `score`, compiled on their first call.

    Every window has a key of its own and is scored alone. So the loss depends neither on the
    devices nor on how a batch is cut up, and an empty window adds nothing. Only BatchNorm looks
    across the windows, over all devices.

    The last argument of `train` and `score` is `draw`. As a constant, its table of real gaps would
    add tens of megabytes to each program.
    """

    def __init__(
        self, config: ConfigDict, network: Network, placement: Placement, total: int
    ) -> None:
        self._config, self._network, self._placement = config, network, placement
        self._total = total
        precision = config.matmul_precision if network.dtype == jnp.float32 else "default"
        self.backend = backend.for_training(placement.mesh, precision, config.fused_attention)
        self.draw = placement.put_on_each(MASKS[config.masks.name](**options(config.masks)))
        self._loss = partial(network.recipe.loss, **config.loss)
        self._rate = optimiser.schedule(config.optimiser, total)
        self._adam = optimiser.adamw(config.optimiser, self._rate, network)
        self._trained = sorted(network.own_layers if config.own_layers_only else network.parameters)
        self._compile()

    def train_at(self, step: int) -> Any:
        """The function that makes this step."""
        return self.train

    def flops_at(self, step: int) -> int | None:
        """None in an adversarial stage, whose steps differ."""
        return self.flops if step <= self._total else None

    @cached_property
    def flops(self) -> int:
        """Of a step of `train`: three times the forward pass, so recomputing does not count."""
        network = self._network
        shape = 1, max(network.layout.counts), network.layout.window
        classes = len(self._config.model.classes.split(",")) if network.traits.classifies else 0
        window = blank_batch(shape, classes)

        def forward(weights: Weights, window: Batch, draw: Draw) -> Sums:
            keys = self._keys(_TRAIN, jnp.array(0), window)
            return self._sums(self._loss, weights, draw, window, keys, True)

        with backend.using(backend.Backend()):
            traced = jax.make_jaxpr(forward)(network.shapes, window, self.draw)
        return 3 * self._config.batch_size * flops.count(traced.jaxpr)

    def _compile(self) -> None:
        shapes = jax.eval_shape(self._init, {})
        self._places = places = self._placement.of_state(shapes)
        self.abstract = jax.tree.map(
            lambda x, place: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), shapes, places
        )
        self.init = jax.jit(self._init, out_shardings=places)
        self.train = self._as_training_step(self._train)
        rows, replicated = self._placement.rows, self._placement.replicated
        self.score = jax.jit(
            self._on_backend(self._score),
            in_shardings=(places.weights, rows, None, replicated),
            out_shardings=replicated,
        )

    def _as_training_step(self, function: Callable[..., tuple[State, Terms]]) -> Any:
        rows, replicated = self._placement.rows, self._placement.replicated
        on_cpu = self.backend.is_cpu
        return jax.jit(
            self._on_backend(function),
            in_shardings=(self._places, rows, rows, replicated),
            out_shardings=(self._places, replicated),
            donate_argnums=0,
            compiler_options=cpu.compiler_options(self._config, self._network) if on_cpu else {},
        )

    def _on_backend(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def traced(*arguments: Any) -> Any:
            with backend.using(self.backend):
                return function(*arguments)

        return traced

    def _init(self, inherited: Weights) -> State:
        weights = self._network.init(self._key(_INIT, 0))
        for name, old in inherited.items():
            # A stack of participants' layers may have grown since.
            weights[name] = weights[name].at[tuple(slice(size) for size in old.shape)].set(old)
        moments = self._adam.init({name: weights[name] for name in self._trained})
        return State(jnp.zeros((), jnp.int32), weights, {"model": moments})

    def _train(
        self, state: State, batch: Batch, requests: Int[Array, " batch"], draw: Draw
    ) -> tuple[State, Terms]:
        """`requests` are reduced in the step, so all processes learn of a signal at once."""
        side = "model", self._trained, self._adam
        moved, terms = self._update(state, batch, draw, *side, self._loss)
        return moved, terms | {"learning_rate": self._rate(state.step), "request": requests.max()}

    def _update(
        self,
        state: State,
        batch: Batch,
        draw: Draw,
        slot: str,
        names: Sequence[str],
        adam: optax.GradientTransformation,
        loss: Loss,
    ) -> tuple[State, Terms]:
        """One step of the weights `names`, whose optimiser's state is in `slot`."""
        whole = self._placement.gathered(state.weights)
        in_a_cpu_loop = self.backend.is_cpu and self._part_size(batch) < len(batch.signal)

        def summed(varied: Weights, batch: Batch, keys: Array) -> tuple[Scalar, Sums]:
            sums = self._sums(loss, whole | varied, draw, batch, keys, True, in_a_cpu_loop)
            return sums[0]["loss"], sums

        slope = partial(jax.grad(summed, has_aux=True), {name: whole[name] for name in names})
        in_parts = self._in_parts(slope, batch)
        gradient, (sums, changes) = in_parts(batch, self._keys(_TRAIN, state.step, batch))
        gradient = self._placement.gathered(gradient)
        trained = {name: state.weights[name] for name in names}
        windows = jnp.maximum(sums.pop("windows"), 1)
        gradient, terms = jax.tree.map(lambda total: total / windows, (gradient, sums))
        updates, moments = adam.update(gradient, state.optimiser[slot], trained)
        weights = state.weights | optax.apply_updates(trained, updates)
        weights |= {name: _moved(weights[name], x / windows) for name, x in changes.items()}
        moved = State(state.step + 1, weights, state.optimiser | {slot: moments})
        return moved, terms | {"gradient_norm": optax.tree.norm(gradient)}

    def _score(self, weights: Weights, batch: Batch, index: Int[Array, ""], draw: Draw) -> Terms:
        """Sums over a validation batch, under masks that depend on its `index` alone."""
        whole = self._placement.gathered(weights)

        def sums(batch: Batch, keys: Array) -> Terms:
            terms = self._sums(self._loss, whole, draw, batch, keys, training=False)[0]
            return terms | self._figures(whole, draw, batch, keys)

        return self._in_parts(sums, batch)(batch, self._keys(_VALIDATE, index, batch))

    def _figures(self, weights: Weights, draw: Draw, batch: Batch, keys: Array) -> Terms:
        """As in a repair, `impute` gets a whole batch, so it need not suit `vmap`."""
        network = self._network
        if network.traits.classifies:
            return {}
        hidden = jax.vmap(lambda data, missing: draw(_split(data)[0], missing))(keys, batch.missing)

        def impute(weights: Weights, shown: Batch) -> Array:
            with backend.using(replace(self.backend, mesh=None)):  # the windows are split already
                return network.recipe.impute(network.bind(weights, None), shown)["mean"]

        estimate = self._placement.by_rows(impute)(weights, batch.without(hidden))
        return figures.sums(estimate, batch, hidden, network.layout.kind)

    def _sums(
        self,
        loss: Loss,
        weights: Weights,
        draw: Draw,
        batch: Batch,
        keys: Array,
        training: bool,
        in_a_cpu_loop: bool = False,
    ) -> Sums:
        network = self._network

        def one(window: Batch, key_data: Array) -> Sums:
            key = jax.random.wrap_key_data(key_data)
            mask_key, loss_key = _split(key_data)
            model = network.bind(weights, jax.random.fold_in(key, _STREAMS) if training else None)
            if in_a_cpu_loop:
                cpu.convolve_by_products(model)
            value, terms = _checked(
                loss(
                    model,
                    jax.tree.map(lambda array: array[None], window),
                    draw(mask_key, window.missing)[None],
                    loss_key if training else None,
                )
            )
            held = set(network.shapes) - network.parameters if training else ()
            after = network.weights_of(model) if held else {}
            changes = {name: _change(weights[name], after[name]) for name in held}
            return terms | {"loss": value, "windows": jnp.ones(())}, changes

        real = ~batch.missing.all(axis=(1, 2))
        split_axis = AXIS if backend.current().mesh else None
        each = jax.vmap(one, axis_name=BATCH_AXIS, spmd_axis_name=split_axis)(batch, keys)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).sum(axis=-1, where=real), each)

    def _part_size(self, batch: Batch) -> int:
        size = len(batch.signal) // self._config.optimiser.accumulate
        devices = self._placement.rows.num_devices
        if not self.backend.is_cpu:
            return size
        return devices * cpu.windows_at_once(self._config, self._network, size // devices)

    def _in_parts(self, function: Any, batch: Batch) -> Any:
        size = self._part_size(batch)
        return optax.microbatch(function, (0, 1), size) if size < len(batch.signal) else function

    def _key(self, purpose: int, index: int | Array) -> Array:
        root = jax.random.fold_in(jax.random.key(self._config.seed), purpose)
        return jax.random.fold_in(root, index)

    def _keys(self, purpose: int, index: Array, batch: Batch) -> Array:
        rows = jnp.arange(len(batch.signal))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(self._key(purpose, index), rows)
        return jax.random.key_data(keys)


def _split(key_data: Array) -> Array:
    """A window's keys for its mask and for its loss."""
    return jax.random.split(jax.random.wrap_key_data(key_data))


def _checked(result: Any) -> tuple[Scalar, Terms]:
    """A user's loss may give its value alone."""
    value, terms = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    parts = [value, *terms.values()] if isinstance(terms, dict) else [None]
    if not all(isinstance(x, Array | int | float) and jnp.ndim(x) == 0 for x in parts):
        raise InputError("A loss must return a scalar, or that and a dict of scalars to log.")
    return jnp.float32(value), {name: jnp.float32(x) for name, x in terms.items()}


def _change(old: Array, new: Array) -> Array:
    """Changes are averaged, and not values, so that a constant stays exactly as it is."""
    wide = jnp.float32 if jnp.issubdtype(old.dtype, jnp.floating) else jnp.int32
    return jnp.where(new == old, 0, new.astype(wide) - old.astype(wide)).astype(jnp.float32)


def _moved(old: Array, change: Array) -> Array:
    if jnp.issubdtype(old.dtype, jnp.floating):
        return old + change
    return (old.astype(jnp.int32) + jnp.round(change).astype(jnp.int32)).astype(old.dtype)
