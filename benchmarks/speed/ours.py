"""Our side of each row. A function runs in a process of its own, and times itself."""

import contextlib
import os
import time
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import serve, timed, timed_steps

import jaxfill
from jaxfill.core.runtime import reuse_freed_memory

Facts = dict[str, Any]


def device() -> Facts:
    first = jax.devices()[0]
    about = (
        f"Device: {jax.device_count()} x {first.device_kind} ({first.platform}), on a host of "
        f"{os.cpu_count()} cores, with JAX {jax.__version__}."
    )
    return {"seconds": 0, "platform": first.platform, "about": about}


def _timed_with_output(out: str, work: Callable[[], Any], repeats: int = 3) -> Facts:
    """Leaves in `out` what the work gives."""
    last: Facts = {}
    facts = timed(lambda: last.update(output=work()), repeats)
    np.save(out, last["output"])
    return facts


def optspace(source: str, out: str, rank: str) -> Facts:
    signal, method = np.load(source), jaxfill.methods.OptSpace(rank=int(rank), iterations=50)
    return _timed_with_output(
        out, lambda: jaxfill.repair(signal, 160, kind="eeg", method=method).data
    )


def optspace_alone(source: str, out: str, rank: str) -> Facts:
    """The paper's algorithm, from the host's memory back to it."""
    from jaxfill.methods.optspace import optspace_denoise

    signal = np.load(source)
    return _timed_with_output(out, lambda: optspace_denoise(signal, rank=int(rank)), repeats=1)


def artifacts(source: str, out: str) -> Facts:
    signal, names, sfreq = itemgetter("signal", "names", "sfreq")(np.load(source))
    return _timed_with_output(
        out, lambda: jaxfill.repair(signal, int(sfreq), ch_names=names, detect="artifacts").data
    )


def eeg(source: str, out: str, form: str) -> Facts:
    """Repairs a `Raw`, or `Epochs` of a second whose gaps are given as a mask, or only fits."""
    import mne

    signal, names, sfreq, bads = itemgetter("signal", "names", "sfreq", "bads")(np.load(source))
    info = mne.create_info(names.tolist(), int(sfreq), "eeg")
    info["bads"] = bads.tolist()
    if form == "epochs":
        trials = signal.reshape(len(signal), -1, int(sfreq)).swapaxes(0, 1)
        epochs, mask = mne.EpochsArray(np.nan_to_num(trials), info), np.isnan(trials).any(axis=2)
        return _timed_with_output(out, lambda: np.hstack(jaxfill.repair(epochs, mask=mask).data))
    raw = mne.io.RawArray(signal, info)
    if form == "fit":
        facts = timed(lambda: jaxfill.fit(raw))
        np.save(out, jaxfill.repair(raw, method=jaxfill.fit(raw)).data)
        return facts
    return _timed_with_output(out, lambda: jaxfill.repair(raw).data)


def file_to_file(source: str, out: str, *bads: str) -> Facts:
    return timed(lambda: jaxfill.repair(source, bads=bads).save(out, overwrite=True))


def beats(source: str, out: str) -> Facts:
    """Leaves the times of the first lead's beats in `out`."""
    leads, sfreq = itemgetter("signal", "sfreq")(np.load(source))

    def listed() -> Any:
        table = jaxfill.repair(leads, float(sfreq), kind="ecg", ch_names=["II", "V1"]).beats
        return table.time[table.channel == "II"]

    return _timed_with_output(out, listed)


def heart(source: str) -> Facts:
    return timed(lambda: jaxfill.repair(source))


def draws(source: str, count: str) -> Facts:
    """Each turn has a repair of its own, so that it gains nothing from the one before."""
    results, counts = [jaxfill.repair(source) for _ in range(3)], list[int]()

    def drawn() -> None:
        counts[:] = [len(draw.beats) for draw in results.pop().draws(int(count))]

    return timed(drawn, repeats=len(results) - 1) | {"counts": counts}


def cap(source: str, out: str) -> Facts:
    """Leaves the fills and their std in `out`."""
    given = dict(np.load(source))
    options = {"kind": "eeg", "positions": given["positions"]}
    last: Facts = {}

    def repair() -> None:
        last.clear()
        last.update(result=jaxfill.repair(given["signal"], float(given["sfreq"]), **options))

    facts, gaps = timed(repair, repeats=1), np.isnan(given["signal"])
    np.save(out, [last["result"].data[gaps], last["result"].std[gaps]])
    return facts


def _timed_repair(out: str, *arguments: Any, **options: Any) -> Facts:
    last: Facts = {}
    facts = timed(lambda: last.update(data=jaxfill.repair(*arguments, **options).data), repeats=2)
    np.save(out, last["data"])
    return facts


def matrix_product() -> Facts:
    square = jnp.ones((2048, 2048))
    facts = timed(lambda: (square @ square).block_until_ready(), repeats=9)
    return facts | {"rate": 2 * len(square) ** 3 / facts["seconds"]}


def _experiment(name: str, *changes: str) -> Any:
    """On random data, unless the changes name a data set."""
    reuse_freed_memory()  # as `jaxfill train` does
    from jaxfill.configs import loading
    from jaxfill.training import synthetic

    return synthetic.experiment(loading.load(name, [f"--config.{each}" for each in changes]))


def bdc_forward() -> Facts:
    """One window of five minutes, at the network's own 100 Hz."""
    from jaxfill.training import synthetic

    experiment = _experiment("bdc_mimic_ecg", f"batch_size={jax.device_count()}")
    weights = jax.jit(experiment.network.init)(jax.random.key(0))
    batch = jax.tree.map(lambda x: x[:1], synthetic.batch(experiment))
    impute = jax.jit(experiment.network.impute)
    return timed(lambda: jax.block_until_ready(impute(weights, batch)), repeats=2)


def step(name: str, shared: str, *changes: str) -> Facts:
    """Leaves the weights, an input and our output in `shared`, for the peer to reproduce."""
    from jaxfill.training import machine, synthetic

    experiment = _experiment(name, *changes)
    steps, batch = experiment.steps, synthetic.batch(experiment)
    state = steps.init({})
    rows = experiment.placement.put_rows((batch, np.zeros(len(batch.signal), np.int8)))

    def train() -> None:
        nonlocal state
        state = steps.train(state, *rows, steps.draw)[0]

    facts = timed_steps(train, lambda: jax.block_until_ready(state), jax.default_backend() == "cpu")
    facts["device_bytes"] = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    weights, counts = jax.device_get(state.weights), experiment.selection.layout.counts
    np.savez(shared, **_example(experiment, weights, batch), **weights)
    facts |= machine.facts(experiment)
    # The layers of a participant with few channels are padded, and the padding is never trained.
    stacked = sum(weights[name][0, 0].size for name in experiment.network.own_layers)
    facts["parameters"] -= stacked * (max(counts) * len(counts) - sum(counts))
    return facts | {
        "flops": steps.flops,
        "options": experiment.config.model.to_dict(),
        "counts": counts,
        "window": batch.signal.shape[2],
    }


def _example(experiment: Any, weights: Any, batch: Any) -> Facts:
    """In plain float32, whatever the step computed in."""
    from jaxfill.models import backend, cnnae_loss
    from jaxfill.models.network import Network

    network = Network(experiment.config.model.to_dict(), experiment.selection.layout)
    people = len(network.layout.counts)
    batch = jax.tree.map(lambda x: x[:people], batch)  # a window of each
    if network.name == "brits":  # BDC's norm counts observed samples only, and PyTorch's all.
        batch = batch.without(np.random.default_rng(1).random(batch.signal.shape) < 0.3)

    def outputs(weights: Any, batch: Any) -> Facts:
        model = network.bind(weights)
        if not network.own_layers:
            return {"output": model(batch.signal, batch.missing)}
        found = model(batch)
        each = jax.vmap(
            lambda *one: cnnae_loss.cnnae_loss(*jax.tree.map(lambda x: x[None], one))[0]
        )
        return {"output": found.mean, "losses": each(found, batch)}

    with backend.using(backend.Backend(jax.default_backend())):
        found: Facts = jax.jit(outputs)(weights, batch)
    return found | {"signal": batch.signal, "missing": batch.missing}


def _ragged(data: str) -> tuple[Any, Any]:
    from jaxfill.training import batches

    size = 24 + -24 % jax.device_count()
    experiment = _experiment("m_cnnae", f"data.path={data}", f"batch_size={size}")
    return experiment, batches.training(
        experiment.selection, experiment.config, 0, experiment.share
    )


def ragged_step(data: str) -> Facts:
    """The trainer's step with its input. Nothing overlaps them, so the wait is an upper bound."""
    experiment, stream = _ragged(data)
    state, waits, losses = experiment.steps.init({}), [], []

    def step() -> None:
        nonlocal state
        start = time.perf_counter()
        batch = next(stream)
        rows = experiment.placement.put_rows((batch, np.zeros(len(batch.signal), np.int8)))
        waits.append(time.perf_counter() - start)
        state, terms = experiment.steps.train(state, *rows, experiment.steps.draw)
        losses.append(float(terms["loss"]))

    with contextlib.closing(stream):
        facts = timed(step, repeats=9)
    waiting = float(np.mean(waits[1:])) / facts["seconds"]
    compilations = experiment.steps.train._cache_size()
    return facts | {"waiting": waiting, "loss": losses[0], "compilations": compilations}


def ragged_loop(data: str) -> Facts:
    """One compiled gradient for each participant, without padding, and then one update."""
    experiment, stream = _ragged(data)
    with contextlib.closing(stream):
        batch = next(stream)
    steps, counts = experiment.steps, experiment.selection.layout.counts
    weights, adam = steps.init({}).weights, optax.adamw(1e-4)
    moments, losses = adam.init(weights), []
    keys = steps._keys(1, 0, batch)

    @jax.jit
    def gradient(weights: Any, own: Any, keys: Any) -> Any:
        def loss(weights: Any) -> Any:
            return steps._sums(steps._loss, weights, steps.draw, own, keys, True)[0]["loss"]

        return jax.value_and_grad(loss)(weights)

    @jax.jit
    def update(weights: Any, moments: Any, parts: Any) -> Any:
        loss, mean = jax.tree.map(lambda *each: sum(each) / len(keys), *parts)
        changes, moments = adam.update(mean, moments, weights)
        return optax.apply_updates(weights, changes), moments, loss

    def own(person: int) -> tuple[Any, Any]:
        rows = batch.participant == person
        cut = jax.tree.map(lambda x: x[rows][:, : counts[person]] if x.ndim > 1 else x[rows], batch)
        return jax.device_put(cut), keys[rows]

    people = [own(person) for person in range(len(counts))]

    def step() -> None:
        nonlocal weights, moments
        weights, moments, loss = update(weights, moments, [gradient(weights, *p) for p in people])
        losses.append(float(loss))

    return timed(step, repeats=9) | {"loss": losses[0]}


if __name__ == "__main__":
    serve(globals())
