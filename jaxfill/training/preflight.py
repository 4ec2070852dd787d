"""A few steps of a config in each precision, compared with plain float32, and timed."""

import copy
import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from jaxfill.models import attention, backend
from jaxfill.models.batch import Batch
from jaxfill.training import machine, pace, synthetic
from jaxfill.training.checkpoints import Checkpoints, saving
from jaxfill.training.experiment import Experiment
from jaxfill.training.step import State

Row = dict[str, Any]

# The greatest relative error of the loss and of the gradient. At a quarter, a gradient still points
# within 15 degrees of the exact one. Rounding moves ReLUs across zero, so its error goes with the
# root of the precision, and TF32 has three more bits.
_TOLERANCES = {"float32": 0.25 / 8**0.5, "bfloat16": 0.25}
_KERNEL_TOLERANCE = 8 * 2.0**-8  # a few roundings to bfloat16
_MOST_STEPS, _ENOUGH_SECONDS = 10, 1.0


@dataclass(frozen=True)
class _Variant:
    """One way to compute a config's step. Its programs compile in the background."""

    experiment: Experiment
    programs: list[Future[Any]]  # the step, and the adversarial step if there is one


class Check:
    """Making it traces a config's programs, and gives them to `compiler`. `rows` runs them."""

    def __init__(self, config: ConfigDict, compiler: Executor) -> None:
        self._config, self._compiler = _for_these_devices(config), compiler
        self._exact = self._variant(precision="float32", matmul_precision="highest")
        exact = self._exact.experiment
        self._init = compiler.submit(exact.steps.init.lower(exact.inherited).compile)
        changes: list[dict[str, Any]] = [{"precision": name} for name in _TOLERANCES]
        fast = {"precision": "bfloat16", "model.attention_dropout": 0.0}
        has_dropout = machine.attention_obstacle(exact) and config.model.attention_dropout
        if has_dropout and machine.attention_obstacle(self._experiment(**fast)) == "":
            changes.append(fast)
        self._variants: list[tuple[str, _Variant | Exception]] = []
        for change in changes:
            is_exact = change["precision"] == "float32" and exact.steps.backend.is_cpu
            try:
                variant: _Variant | Exception = self._exact if is_exact else self._variant(**change)
            except Exception as error:  # tracing can fail in any way, and the others go on
                variant = error
            self._variants.append((change["precision"], variant))

    def rows(self, report_progress: Callable[[], None]) -> Iterator[Row]:
        exact = self._exact.experiment
        start, batch = _awake(self._init.result()(exact.inherited)), synthetic.batch(exact)
        state, loss, gradient = _first_step(self._exact, start, batch)
        _require_round_trip(exact, state)
        del state
        for precision, variant in self._variants:
            report_progress()
            row: Row = {"precision": precision, "batch_size": len(batch.signal), "failure": None}
            try:
                if isinstance(variant, Exception):
                    raise variant
                self._measure(variant, start, batch, (loss, gradient), row)
            except Exception as error:  # XLA's errors are of many kinds
                row["failure"] = cause(error)
            yield row

    def _measure(
        self, variant: _Variant, start: State, batch: Batch, exact: tuple[Any, Any], row: Row
    ) -> None:
        """Fills `row` as far as it gets."""
        experiment, program = variant.experiment, variant.programs[0].result()
        obstacle = machine.attention_obstacle(experiment)
        row["attention"] = None if obstacle is None else "plain" if obstacle else "fused"
        if sizes := program.memory_analysis():
            held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
            row["memory_bytes"] = held - sizes.alias_size_in_bytes + sizes.temp_size_in_bytes
        state, loss, gradient = _first_step(variant, start, batch)
        arguments, times = _arguments(experiment, batch), list[float]()
        while len(times) < _MOST_STEPS and sum(times) < _ENOUGH_SECONDS:
            began = time.perf_counter()
            state, terms = jax.block_until_ready(program(state, *arguments))
            times.append(time.perf_counter() - began)
        row["step_seconds"] = statistics.median(times)
        row |= pace.arithmetic(self._exact.experiment.steps.flops, row["step_seconds"])
        for adversarial in variant.programs[1:]:
            state, terms = adversarial.result()(state, *arguments)
        if not np.isfinite([loss, terms["loss"], terms["gradient_norm"]]).all():
            raise ArithmeticError("the loss or its gradient is not finite")
        # Untrained attention is nearly uniform, so a gradient would hide a kernel's fault.
        if obstacle == "":
            row["error"] = _require_close("attention", _kernel_error(experiment), _KERNEL_TOLERANCE)
        if experiment.config.model == self._exact.experiment.config.model:  # the same dropout
            errors = abs(loss - exact[0]) / max(abs(exact[0]), 1), _relative(gradient, exact[1])
            row["error"] = _require_close("the step", max(errors), _TOLERANCES[row["precision"]])

    def _experiment(self, **changes: Any) -> Experiment:
        config = copy.deepcopy(self._config)
        config.update_from_flattened_dict(changes)
        return synthetic.experiment(config)

    def _variant(self, **changes: Any) -> _Variant:
        experiment = self._experiment(**changes)
        steps, is_reference = experiment.steps, "matmul_precision" in changes
        functions = [steps.train]
        if steps.train_at(experiment.total) is not steps.train and (
            steps.backend.is_cpu or not is_reference
        ):
            functions.append(steps.train_at(experiment.total))
        arguments = steps.abstract, *_arguments(experiment, synthetic.batch(experiment))
        lowered = (function.lower(*arguments) for function in functions)
        return _Variant(experiment, [self._compiler.submit(each.compile) for each in lowered])


def cause(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:300]}" if lines else type(error).__name__


def _for_these_devices(config: ConfigDict) -> ConfigDict:
    """The batch is rounded up to divide over the devices. A CPU gets the least that does."""
    config = copy.deepcopy(config)
    size = config.per_device_batch_size * jax.device_count() or config.batch_size
    unit = jax.device_count() * config.optimiser.accumulate
    config.batch_size = unit if jax.default_backend() == "cpu" else math.ceil(size / unit) * unit
    config.per_device_batch_size = 0
    return config


def _arguments(experiment: Experiment, batch: Batch) -> tuple[Any, ...]:
    requests = np.zeros(len(batch.signal), np.int8)
    return *experiment.placement.put_rows((batch, requests)), experiment.steps.draw


def _awake(state: State) -> State:
    """On the host. An output layer that starts from zero would pass no gradient to the others."""
    rng, state = np.random.default_rng(0), jax.device_get(state)
    weights: dict[str, Any] = state.weights
    for name, array in weights.items():
        if array.ndim > 1 and array.dtype == np.float32 and not array.any():
            spread = 0.3 / math.sqrt(max(array.shape))
            weights[name] = rng.normal(0, spread, array.shape).astype(np.float32)
    return state


def _first_step(variant: _Variant, start: State, batch: Batch) -> tuple[State, float, Any]:
    """Also its loss, and a multiple of its gradient: Adam's first moment."""
    experiment = variant.experiment
    places = jax.tree.map(lambda x: x.sharding, experiment.steps.abstract)
    state = jax.device_put(jax.tree.map(np.copy, start), places)  # the step overwrites it
    state, terms = variant.programs[0].result()(state, *_arguments(experiment, batch))
    moment = jax.tree.map(np.array, optax.tree.get(state.optimiser["model"], "mu"))
    return state, float(terms["loss"]), moment


def _require_round_trip(experiment: Experiment, state: State) -> None:
    with tempfile.TemporaryDirectory(prefix="jaxfill-") as scratch:
        with saving(Checkpoints(Path(scratch)), 1, lambda: None) as saver:
            saver.save(1, state, 0, None)
        restored = Checkpoints(Path(scratch)).restore(1, experiment.steps.abstract)
    if not jax.tree.all(jax.tree.map(partial(np.array_equal, equal_nan=True), state, restored)):
        raise OSError("a checkpoint was not read as it was written")


def _kernel_error(experiment: Experiment) -> float:
    """Of fused attention and its gradients, beside plain float32."""
    model = experiment.config.model
    reach, dilation = model.get("reach", 0), model.get("dilation", 1)
    # Ordinary lengths are not multiples of a kernel's blocks. Both ends of a window are met.
    length = min(experiment.selection.layout.window, 3 * reach * dilation + 1000)
    shape = 4, jax.device_count(), 1, length, model.heads, model.width // model.heads
    arrays = np.random.default_rng(0).normal(size=shape).astype(jnp.bfloat16)

    def with_gradients(used: backend.Backend, dtype: Any) -> Any:
        one = partial(attention.attend, reach=reach, dilation=dilation)
        each = jax.vmap(one, spmd_axis_name=experiment.placement.mesh.axis_names)

        def both(*inputs: Any) -> Any:
            mixed, pull_back = jax.vjp(each, *inputs[:3])
            return mixed, *pull_back(inputs[3])

        with backend.using(used):
            return jax.jit(both)(*experiment.placement.put_rows(list(arrays.astype(dtype))))

    found = with_gradients(experiment.steps.backend, jnp.bfloat16)
    return max(map(_relative, found, with_gradients(backend.Backend(), np.float32)))


def _relative(found: Any, exact: Any) -> float:
    def norm(tree: Any) -> float:
        return math.hypot(*(np.linalg.norm(np.ravel(x)) for x in jax.tree.leaves(tree)))

    found, exact = jax.tree.map(partial(np.asarray, dtype=np.float32), (found, exact))
    return norm(jax.tree.map(np.subtract, found, exact)) / max(norm(exact), 1e-30)


def _require_close(what: str, error: float, tolerance: float) -> float:
    if not error <= tolerance:
        raise ArithmeticError(f"{what} is {error:.1%} off plain float32, over {tolerance:.1%}")
    return error
