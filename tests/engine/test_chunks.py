import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support import dead, repair, scattered, write_edf

import jaxfill
from jaxfill.core import threads
from jaxfill.data_pipelines.simulated import simulate_eeg
from jaxfill.engine.fill import chunks, store
from jaxfill.engine.fill.arrays import repair_arrays
from jaxfill.evaluation.metrics import nmse
from jaxfill.methods.base import Evidence, Sensors
from jaxfill.methods.gaussian import Gaussian
from jaxfill.methods.temporal import Linear

NAMES = ("Fz", "F3", "F4", "Cz", "C3", "C4", "Pz", "Oz")


@pytest.fixture(scope="module")
def long():
    return simulate_eeg(400, 100.0, NAMES, seed=4)


@pytest.fixture
def use_small_chunks(monkeypatch):
    return lambda: monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", 8 * 4000)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"method": "linear"}, 1e-9),
        ({"method": "spline"}, 1e-9),
        ({"method": "gaussian"}, 0.15),
        ({"method": "gaussian", "estimate": "sample"}, 0.15),
    ],
)
def test_chunks_leave_no_trace(long, use_small_chunks, options, tolerance):
    missing = scattered(long.data.shape) | dead(long, "F4")
    missing[0, 3950:4050] = missing[3, 7000:19000] = True
    whole = repair(long, missing, **options)
    use_small_chunks()
    difference = (repair(long, missing, **options).data - whole.data) / long.data.std()
    assert np.sqrt(np.mean(difference[missing] ** 2)) < tolerance
    assert np.abs(np.diff(difference)[:, 3999::4000]).max() < tolerance


def test_optspace_cuts_the_same_blocks_whatever_the_chunks(long, use_small_chunks):
    missing, method = scattered(long.data.shape), jaxfill.methods.OptSpace(rank=3, block=90)
    missing &= np.arange(40000) % 90 < 30
    whole = repair(long, missing, method=method)
    use_small_chunks()
    parts = repair(long, missing, method=method)
    assert nmse(parts.data, whole.data, missing) < 0.01  # the drift is fitted to each chunk
    assert {name for row in parts.summary["channels"] for name in row["methods"]} == {"optspace"}


def test_a_long_gap_follows_the_channels_own_offset(long, use_small_chunks):
    use_small_chunks()
    data = long.data + np.outer(np.arange(8), np.linspace(0.01, 0.0102, 40000))
    missing = np.zeros(data.shape, bool)
    missing[3, 7000:19000] = True
    assert nmse(repair(long, missing, data).data - data + long.data, long.data, missing) < 1


def test_a_channel_that_works_only_briefly_is_learned_from_there(long):
    missing = dead(long, "Cz")
    missing[3, 5000:7000] = False
    result = repair(long, missing, ch_names=None)
    np.testing.assert_array_equal(result.filled, missing)
    assert nmse(result.data, long.data, missing) < 0.7


@pytest.mark.slow
def test_memory_does_not_grow_with_the_files_length(long, tmp_path, monkeypatch, use_small_chunks):
    use_small_chunks()
    monkeypatch.setattr(store, "_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr("jaxfill.io.edf.read._WORDS_AT_ONCE", 40000)
    monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", 40000)
    peaks = []
    for repeats in (1, 1, 10):  # the first run compiles
        path = write_edf(tmp_path / "in.edf", long, np.tile(long.data, repeats))
        tracemalloc.start()
        jaxfill.repair(path, bads=["Cz"]).save(tmp_path / "out.edf", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_the_result_does_not_depend_on_the_number_of_threads(eeg, monkeypatch):
    monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", 1)
    monkeypatch.setattr(chunks, "_LEAST_SECONDS", 11.0)
    gaps = scattered(eeg.data.shape) | dead(eeg, "Cz")
    one, many = (repair(eeg, gaps, n_jobs=count) for count in (1, 4))
    np.testing.assert_array_equal(one.data, many.data)
    assert one.summary == many.summary


def test_a_method_gets_the_context_that_it_asks_for_at_every_border(long):
    calls = []

    class Watchful(Linear):
        name, context_seconds, chunk_seconds = "watchful", 20.0, (0.0, 50.0)

        def fill(self, params, signal, missing, request):
            wanted = np.flatnonzero(request.wanted & missing.any(axis=0))
            calls.append((request.start + wanted[0], wanted[0], signal.shape[1] - 1 - wanted[-1]))
            return super().fill(params, signal, missing, request)

    missing = np.zeros(long.data.shape, bool)
    missing[1, 3000:3100] = missing[2, 10000:25000] = True
    signal, sensors = (
        np.where(missing, np.nan, long.data),
        Sensors("eeg", 100.0, NAMES, long.positions),
    )
    with threads.limited(1):
        repair_arrays(Watchful(), Evidence(sensors, [signal]), [signal])
    # The last second before a cut fades into the next chunk.
    assert calls == [
        (3000, 2000, 2000),
        (10000, 2000, 1900),
        (15000, 2000, 1900),
        (20000, 2000, 2000),
    ]


@pytest.mark.parametrize("kind", ["plain", "hum and an average reference", "a rival", "sloped"])
def test_epochs_that_are_filled_together_are_filled_as_each_alone(eeg, kind, monkeypatch):
    rng, size = np.random.default_rng(0), 600 if kind == "sloped" else 160
    data = eeg.data + 1e-4 * rng.normal(size=(32, 1))
    if kind.startswith("hum"):
        data += 3e-5 * rng.normal(size=(32, 1)) * np.sin(np.arange(4800) * np.pi * 100 / eeg.sfreq)
        data -= data.mean(axis=0)
    epochs = data.reshape(32, -1, size).swapaxes(0, 1).copy()
    model = jaxfill.fit(epochs, eeg.sfreq, ch_names=eeg.ch_names, bads=["Cz"] * (kind == "plain"))
    if kind == "a rival":
        checks = tuple(replace(check, used="linear") for check in model.groups[0].checks)
        model = replace(model, groups=(replace(model.groups[0], checks=checks),))
    missing = np.repeat(rng.random((len(epochs), 32, 1)) < 0.05, size, axis=2)
    missing[1, 3, :70] = missing[2, :, 50:54] = missing[2, 5, 90:] = missing[4] = True
    missing[5:7] = False
    missing[:, eeg.ch_names.index("Cz")] |= kind == "plain"
    epochs[3, 7, 40:120] += 2e-3 * rng.normal(size=80)  # an artifact, which no fill reads
    options = {"mask": missing, "method": model, "detect": "marked", "min_confidence": 0}
    sizes, fill = [], Gaussian.fill_each
    monkeypatch.setattr(
        Gaussian, "fill_each", lambda *given: sizes.append(given[-1][0].epochs) or fill(*given)
    )
    together = jaxfill.repair(epochs, **options)
    assert max(sizes) > 0.8 * len(epochs)
    monkeypatch.setattr(Gaussian, "takes_epochs", False)
    alone = jaxfill.repair(epochs, **options)
    np.testing.assert_array_equal(together.filled, alone.filled)
    apart = (together.data - alone.data)[alone.filled] / alone.std[alone.filled]
    assert np.sqrt(np.mean(apart**2)) < 0.005
    np.testing.assert_allclose(together.std, alone.std, rtol=2e-3)
    np.testing.assert_allclose(together.gaps.trust, alone.gaps.trust, atol=2e-3)
