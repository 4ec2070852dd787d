"""Windows of many signals go through a network together, and each comes out as it would alone."""

import os
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfill
from jaxfill.evaluation import batches, contestants
from jaxfill.evaluation.batches import Batched, together
from jaxfill.evaluation.benchmark import Benchmark, Settings
from jaxfill.evaluation.contestants import Context, Problem
from jaxfill.evaluation.protocols import diagnosis, pulse
from jaxfill.evaluation.pulse_tasks import Case, Task
from jaxfill.methods.base import Evidence, Sensors
from jaxfill.models import program
from jaxfill.models.wiring import batch_of

EXPORTS = Path(__file__).parents[1] / "stored/1/exports"


def doubling():
    return Batched(lambda weights, batch: {"mean": weights * batch.signal}, 2.0)


def problems(layout, bare=False):
    """Nine, of two signals each. Some need several windows, and the participants take turns."""
    rng = np.random.default_rng(0)
    for index in range(9):
        who = layout.participants[index % len(layout.participants)]
        sensors = Sensors(layout.kind, layout.sfreq, who.ch_names, who.coordinates.astype(float))
        truths = [rng.normal(size=(len(who.ch_names), length)) for length in (32, 96)]
        hidden = [rng.random(truth.shape) < 0.2 for truth in truths]
        yield Problem(truths, hidden, Context(sensors, participant=who.name, bare=bare))


def alone(method, problem):
    """As a repair runs the network: on one device, for one signal."""
    truths, hidden, context = problem
    signals = [np.where(mask, np.nan, x) for x, mask in zip(truths, hidden, strict=True)]
    if method.serves == "each":
        method = replace(method, participant=context.participant, bare=context.bare)
    if not context.bare:
        return contestants._by_method(method, signals, context)
    params = method.fit(Evidence(context.sensors, signals))
    return [method.fill(params, x, np.isnan(x)).values for x in signals]


def on_eight_devices():
    assert jax.local_device_count() == 8
    for name, bare in (("bdc", False), ("m_cnnae", False), ("m_cnnae", True)):
        method = jaxfill.load(EXPORTS / name)
        given = list(problems(method.layout, bare))
        found = contestants.from_folder(str(EXPORTS / name)).attempts(given)
        for problem, fills in zip(given, found, strict=True):
            np.testing.assert_allclose(
                np.hstack(fills), np.hstack(alone(method, problem)), rtol=1e-4, atol=1e-5
            )

    windows = np.random.default_rng(0).normal(size=(131, 1, 32))
    classify = diagnosis._Classifier(EXPORTS / "xresnet")
    network, weights = diagnosis.open_network(EXPORTS / "xresnet")
    expected = jax.jit(network.impute)(weights, batch_of(windows))["chances"]
    np.testing.assert_allclose(classify(list(windows)), expected, atol=1e-5)

    # A user's own model runs by a program that was written for one device.
    written = program.Program(network.config, network.layout, program.serialise(network))
    found = Batched(written.impute, weights)(batch_of(windows))["chances"]
    np.testing.assert_allclose(found, expected, atol=1e-5)

    where = Batched(lambda _, x: {"device": 0 * x.participant + jax.lax.axis_index("window")}, ())
    assert np.bincount(where(batch_of(windows[:128]))["device"]).tolist() == [16] * 8


def test_eight_devices_give_what_one_signal_at_a_time_gives():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


@pytest.fixture
def runs(monkeypatch):
    """How many windows went through a network together."""
    counts, run = [], Batched.run
    monkeypatch.setattr(
        Batched, "run", lambda self, batch: counts.append(len(batch.signal)) or run(self, batch)
    )
    return counts


def test_jobs_share_batches_within_the_limits(runs, monkeypatch):
    network = doubling()

    def job(value):
        for _ in range(value % 3):
            value = network(batch_of(np.full((2, 1, 4), float(value))))["mean"].mean()
        return value

    monkeypatch.setattr(batches, "MOST_SIGNALS", 5)
    sizes = [1] * 7 + [batches.MOST_VALUES]
    found = together([partial(job, value) for value in range(8)], sizes)
    assert list(found) == [0, 2, 8, 3, 8, 20, 6, 14]
    assert runs == [6, 2, 2, 2, 2]


def test_an_accelerator_compiles_few_shapes(monkeypatch):
    monkeypatch.setattr("jaxfill.numerics.batching.on_accelerator", lambda: True)
    network = doubling()
    for count in (1, 8, 9, 60, 65, 513, 1100):
        windows = np.arange(4.0 * count).reshape(count, 1, 4)
        np.testing.assert_array_equal(network(batch_of(windows))["mean"], 2 * windows)
    assert network._compiled._cache_size() == 3


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_failing_network_leaves_no_thread_waiting(failure, monkeypatch):
    def run(self, batch):
        raise failure

    monkeypatch.setattr(Batched, "run", run)
    before, job = threading.active_count(), partial(doubling(), batch_of(np.zeros((1, 1, 4))))
    with pytest.raises(failure):
        list(together([job] * 3, [1] * 3))
    assert threading.active_count() <= before


def test_the_error_of_a_job_reaches_the_caller():
    job = partial(doubling(), batch_of(np.zeros((1, 1, 4))))
    with pytest.raises(ZeroDivisionError):
        list(together([job, lambda: 1 / 0, job], [1] * 3))


def test_pulse_sends_its_signals_together_and_resumes_by_the_unit(runs, tmp_path, monkeypatch):
    def case(index):
        truth = np.random.default_rng(index).normal(size=(1, 32))
        return Case(truth, truth > 1)

    # The stored network knows only EEG, which has no beats to detect.
    task = Task("task", "eeg", "Cz", 7, case, sfreq=32)
    monkeypatch.setattr(pulse.pulse_tasks, "find", lambda bench: [task])
    monkeypatch.setitem(pulse.DETECTORS, "eeg", {})
    monkeypatch.setattr(batches, "MOST_SIGNALS", 4)

    def rows():
        bench = Benchmark(Settings("pulse", str(tmp_path)), tmp_path)
        pulse.run(bench, [str(EXPORTS / "bdc")])
        return bench.rows

    first = rows()
    assert runs == [4, 3]
    min((tmp_path / "finished").iterdir()).unlink()
    assert rows() == first
    assert len(runs) == 3


if __name__ == "__main__":
    on_eight_devices()
