"""`jaxfill.Stream`, its pure step, and the guide to it."""

import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import ndimage, signal
from support import blackouts, write_edf

import jaxfill
from jaxfill import InputError, functional
from jaxfill.data_pipelines.simulated import simulate_eeg

ROOT = Path(__file__).parents[1]
NAMES = ("Fp1", "Fp2", "F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1", "O2")
SFREQ, CZ = 160, NAMES.index("Cz")


@pytest.fixture(scope="module")
def whole():
    """With an offset in each channel, as a headset has."""
    data = (
        simulate_eeg(70, SFREQ, NAMES, seed=2).data + np.linspace(3e-3, 5e-3, len(NAMES))[:, None]
    )
    data.flags.writeable = False
    return data


def fitted(data, sfreq=SFREQ, names=NAMES, **options):
    return jaxfill.fit(data[:, : 50 * SFREQ], sfreq, ch_names=names, **options)


@pytest.fixture(scope="module")
def model(whole):
    return fitted(whole)


@pytest.fixture
def truth(whole):
    return whole[:, 50 * SFREQ : 60 * SFREQ].copy()


def streamed(model, data, size=40, **options):
    stream = jaxfill.Stream(model, **({"estimate": "mean"} | options))
    outputs = [stream.push(data[:, at : at + size]) for at in range(0, data.shape[1], size)]
    return type(outputs[0])(*map(np.hstack, zip(*outputs, stream.flush(), strict=True)))


def without(data, *where):
    damaged = data.copy()
    for index in where:
        damaged[index] = np.nan
    return damaged


def error(output, truth, index):
    return np.mean((output.data - truth)[index] ** 2)


def coverage(output, truth):
    return np.mean((abs(output.data - truth) < 1.645 * output.std)[output.filled])


def test_a_fill_is_near_that_of_the_file_and_within_its_bars(model, truth):
    damaged = without(truth, CZ, np.s_[2, 300:620], np.s_[10, 900:1220])
    lost, output = np.isnan(damaged), streamed(model, damaged)
    file = jaxfill.repair(damaged, method=model, estimate="mean", min_confidence=0)
    np.testing.assert_array_equal(output.filled, lost)
    np.testing.assert_array_equal(output.data[~lost], truth[~lost])
    assert not output.std[~lost].any() and (output.trust[~lost] == 1).all()
    assert error(output, truth, lost) < 1.3 * error(file, truth, lost)
    assert 0.85 < coverage(output, truth) < 0.95
    restored = 1 - error(output, truth, CZ) / truth[CZ].var()
    assert output.trust[CZ].mean() == pytest.approx(restored, abs=0.1)


@pytest.mark.parametrize("delay", [0, 0.1])
def test_neither_the_pieces_nor_the_future_beyond_the_delay_matter(model, truth, delay):
    damaged = without(truth[:, :300], CZ, np.s_[:, 100:108], np.s_[2, 150:])
    options = {"delay": delay, "estimate": "sample", "detect": "artifacts"}
    single, large = (streamed(model, damaged, size, **options) for size in (1, 77))
    np.testing.assert_allclose(single, large, rtol=1e-9)
    damaged[:, 200:] *= 2
    same = 200 - round(delay * SFREQ)
    other = streamed(model, damaged, 300, **options)
    np.testing.assert_allclose(other.data[:, :same], large.data[:, :same], rtol=1e-9)
    assert not np.allclose(streamed(model, damaged, seed=1, **options).data, other.data, 1e-9, 0)


def test_a_delay_bridges_lost_packets_and_joins_long_gaps(model, truth):
    lost = blackouts(truth.shape, 6, 80)
    damaged = without(truth, lost, CZ)
    now, later = (streamed(model, damaged, delay=delay) for delay in (0, 0.1))
    assert error(later, truth, lost) < 0.8 * error(now, truth, lost)
    assert 0.85 < coverage(later, truth) < 0.95
    # The revision of a long gap must not begin with a step.
    slow = np.cumsum(np.random.default_rng(0).normal(0, 1e-7, truth.shape), axis=1)
    lost = np.zeros(truth.shape, bool)
    lost[CZ] = np.arange(truth.shape[1]) % 100 >= 40
    steps = abs(np.diff(streamed(model, without(truth + slow, lost), delay=0.05).data[CZ]))
    by_phase = steps[99:].reshape(-1, 100).mean(axis=0)
    assert by_phase.max() < 2 * abs(np.diff(truth[CZ])).mean()


def test_a_draw_keeps_the_power_that_the_mean_lacks(model, truth):
    rows = [3, CZ, 9, 11]
    mean, draw = (streamed(model, without(truth, rows), estimate=e) for e in ("mean", "sample"))
    fast = [
        signal.welch(x[rows], SFREQ, nperseg=SFREQ)[1][:, 15:60].sum()
        for x in (truth, mean.data, draw.data)
    ]
    of_mean, of_draw = 10 * np.log10(np.divide(fast[1:], fast[0]))
    assert of_mean < -2 and abs(of_draw) < 1
    np.testing.assert_allclose(draw.std[rows], 2**0.5 * mean.std[rows], rtol=1e-6)
    np.testing.assert_array_equal(draw.trust, mean.trust)
    assert 0.85 < coverage(draw, truth) < 0.95


@pytest.mark.parametrize("delay", [0, 0.25])
def test_stuck_samples_are_found(model, truth, delay):
    damaged = truth.copy()
    damaged[:, 400:408], damaged[:, 500:508], damaged[1, 600:700] = 0, truth[:, 499:500], 0
    damaged[2, 800:900], damaged[3, 1000:1100], damaged[4, 1200] = truth[2, 799], 0.01, np.inf
    output, lost = streamed(model, damaged, delay=delay), damaged != truth
    missed = (lost & ~output.filled).sum(axis=1)
    assert not np.delete(missed, [] if delay else [2, 3]).any() and missed.max() < 10
    assert (output.filled & ~lost).sum() <= 1 + len(NAMES)  # the samples that were held
    assert abs(output.data - truth)[output.filled].max() < 2e-4
    marked = streamed(model, damaged, detect="marked")
    assert marked.filled.sum() == 1


def test_an_artifact_is_never_read_and_replaced_if_asked(model, truth):
    assert streamed(model, truth, detect="artifacts").filled.mean() < 1e-3
    noisy = without(truth, CZ)
    noisy[5, 400:900] += np.random.default_rng(0).normal(0, 5e-4, 500)
    noisy[:, 1300] += 5e-3
    kept, cleaned = (streamed(model, noisy, detect=level) for level in ("obvious", "artifacts"))
    np.testing.assert_array_equal(kept.data[5], noisy[5])
    assert error(kept, truth, CZ) < 1.5 * error(streamed(model, without(truth, CZ)), truth, CZ)
    assert cleaned.filled[5, 405:900].all() and cleaned.filled[:, 1300].all()
    assert not cleaned.filled[5, 1060:1300].any()
    assert abs(cleaned.data - truth)[:, 405:].max() < 2e-4


def test_what_all_channels_share_is_not_replaced(model, truth):
    level = truth.mean(axis=1, keepdims=True)
    growth = np.interp(np.arange(truth.shape[1]), [600, 640], [1, 8])
    assert (
        streamed(model, level + growth * (truth - level), detect="artifacts").filled.mean() < 1e-3
    )


def test_a_shock_to_all_channels_leaves_no_offset_in_a_dead_one(model, truth):
    time = np.arange(160) / SFREQ
    sizes = np.random.default_rng(0).uniform(1e-3, 3e-3, (len(NAMES), 1))
    truth[:, 500:660] += sizes * np.cos(20 * time) * np.exp(-8 * time)
    output = streamed(model, without(truth, CZ))
    assert abs(np.mean((output.data - truth)[CZ, 900:])) < truth[CZ, 900:].std()


def test_a_channel_that_returns_with_a_new_offset_is_used_again(model, truth):
    late = np.s_[CZ, 1100:]
    damaged = without(truth, np.s_[9, 100:500], late)
    damaged[9, 500:] += 0.02
    output = streamed(model, damaged, detect="artifacts")
    assert not output.filled[9, 800:].any()
    with_it, without_it = (streamed(model, without(truth, late, *more)) for more in ((), (9,)))
    assert error(output, truth, late) < 1.1 * error(with_it, truth, late)
    assert error(output, truth, late) < error(without_it, truth, late)


@pytest.mark.slow
def test_it_follows_drift_and_noise_for_long_in_constant_memory(model, whole):
    """Twenty minutes, in which each electrode drifts by millivolts and the signal triples."""
    step, rng = functional.stream_step(model.params), np.random.default_rng(0)
    level = whole.mean(axis=1, keepdims=True)
    truth = np.tile(np.hstack([whole, whole[:, ::-1]]) - level, 9)
    time = np.linspace(0, 1, truth.shape[1])
    truth = level + (1 + 2 * time) * truth + rng.normal(0, 1e-3, level.shape) * time
    lost = np.zeros(truth.shape, bool)
    lost[CZ] = np.arange(truth.shape[1]) % 1000 < 160
    state, output = jax.jit(step)(step.start, without(truth, lost))
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, step.start)
    output, last = jax.tree.map(lambda x: np.asarray(x)[:, -40000:], output), truth[:, -40000:]
    assert 0.85 < coverage(output, last) < 0.97
    assert error(output, last, output.filled) < 0.5 * 9 * whole[CZ].var()


def test_hum_goes_on_through_a_gap(whole):
    rng, time = np.random.default_rng(0), np.arange(whole.shape[1]) / SFREQ
    gains, phases = rng.uniform(1e-4, 3e-4, (2, len(NAMES), 1)) * [[[1]], [[3e3]]]
    humming = whole + gains * np.sin(2 * np.pi * 50.03 * time + phases)
    truth = humming[:, 50 * SFREQ : 60 * SFREQ]
    lost = blackouts(truth.shape, 8, 300) | (np.arange(len(NAMES)) == CZ)[:, None]
    output = streamed(fitted(humming), without(truth, lost))
    assert np.mean((output.data - truth)[:, 160:][lost[:, 160:]] ** 2) < 0.02 * np.mean(gains**2)


def test_channels_that_the_fit_never_saw_are_filled(whole, truth):
    names = (*NAMES[:-1], "Nowhere")
    model = fitted(without(whole, CZ, -1), names=names, kind="eeg")
    damaged = without(truth, CZ, -1)
    output = streamed(model, damaged)
    file = jaxfill.repair(damaged, method=model, estimate="mean", min_confidence=0)
    assert np.var(output.data[CZ] - truth[CZ]) < 1.3 * np.var(file.data[CZ] - truth[CZ])
    assert np.isfinite(output.data).all() and output.trust[-1].max() < 0.3
    back = streamed(model, truth, detect="artifacts")
    assert not back.filled[:, 400:].any()


def test_an_average_reference_holds(whole):
    referenced = whole - whole.mean(axis=0)
    truth = referenced[:, -400:]
    output = streamed(fitted(referenced), without(truth, CZ), estimate="sample")
    np.testing.assert_allclose(output.data, truth, atol=1e-9)


def test_another_unit_widens_the_bars(model, truth):
    output = streamed(model, 1e6 * without(truth, np.s_[CZ, 1000:]), detect="artifacts")
    assert output.filled.mean() < 0.04 and coverage(output, 1e6 * truth) > 0.8


def test_a_poor_fill_is_left_if_asked(model, truth):
    output = streamed(model, without(truth, CZ, np.s_[:, 800:1000]), min_confidence=0.3)
    assert np.isnan(output.data[:, 850:1000]).all() and not output.filled[:, 850:1000].any()
    assert output.filled[CZ, 50:800].all() and output.filled[CZ, 1050:].all()


def test_other_channels_are_only_delayed(whole, truth):
    names, count = (*NAMES, "EOG", "STI"), np.arange(whole.shape[1])
    model = fitted(np.vstack([whole, whole[0], count % 50 == 0]), names=names)
    data = np.vstack([truth, truth[0], np.zeros(truth.shape[1])])[:, :100]
    data[-2, 30:40] = np.nan
    stream = jaxfill.Stream(model, delay=0.1)
    outputs = [stream.push(data[:, :10]), stream.push(data[:, :0]), stream.push(data[:, 10:50])]
    outputs += [stream.flush(), stream.flush(), stream.push(data[:, 50:]), stream.flush()]
    assert [output.data.shape[1] for output in outputs] == [0, 0, 34, 16, 0, 34, 16]
    np.testing.assert_array_equal(np.hstack([output.data for output in outputs]), data)


@pytest.mark.parametrize(
    "piece", [np.zeros((6, 13)), np.zeros(13), np.zeros((13, 6), complex), [[1], [1, 2]], "piece"]
)
def test_a_wrong_piece_is_refused_and_changes_nothing(model, truth, piece):
    damaged, stream = without(truth[:, :40], CZ), jaxfill.Stream(model, estimate="sample")
    first = stream.push(damaged[:, :20])
    with pytest.raises(InputError, match="A piece must be"):
        stream.push(piece)
    found = np.hstack([first.data, stream.push(damaged[:, 20:]).data])
    np.testing.assert_array_equal(found, streamed(model, damaged, 20, estimate="sample").data)


@pytest.mark.parametrize(
    "option",
    [
        {"detect": "optspace"},
        {"delay": -1},
        {"delay": 100},
        {"estimate": "x"},
        {"min_confidence": 2},
    ],
)
def test_a_wrong_option_is_refused(model, option):
    with pytest.raises(InputError, match=next(iter(option))):
        jaxfill.Stream(model, **option)


def test_what_cannot_stream_is_refused_by_name():
    with pytest.raises(InputError, match="beats for the ecg in II, V1"):
        jaxfill.Stream(ROOT / "tests/stored/fitted/1/beats")
    with pytest.raises(InputError, match="needs a model"):
        jaxfill.Stream("gaussian")


@pytest.mark.parametrize("name", ["1/gaussian", "1/robust", "2/robust"])
def test_stored_models_stream(name):
    folder = ROOT / "tests/stored/fitted" / name
    with np.load(f"{folder}.npz") as stored:
        damaged = stored["damaged"]
    file = jaxfill.repair(damaged, method=folder, estimate="mean", min_confidence=0, max_gap=np.inf)
    output, lost = streamed(folder, damaged, delay=0.3), np.isnan(damaged)
    assert error(output, file.data, lost) < 0.3 * np.mean(file.std[lost] ** 2)


def test_the_step_runs_under_scan_and_vmap_as_on_the_host(model, truth):
    """Gaps so dense that each fill has others in its past."""
    rng, step = np.random.default_rng(0), functional.stream_step(model.params, delay=0.05)
    lost = ndimage.maximum_filter1d(rng.random((2, len(NAMES), 480)) < 0.01, 12)
    batch, noise = np.where(lost, np.nan, truth[:, :480]), rng.normal(size=lost.shape)

    def scanned(*arrays):
        pieces = tuple(each.reshape(len(NAMES), -1, 6).swapaxes(0, 1) for each in arrays)
        return jax.lax.scan(lambda state, now: step(state, *now), step.start, pieces)[1]

    found = jax.jit(jax.vmap(scanned))(batch, noise)
    for at in range(2):
        expected = step(step.start, batch[at], noise[at])[1]
        np.testing.assert_allclose(np.hstack(found.data[at]), expected.data, atol=1e-7)
        np.testing.assert_allclose(np.hstack(found.std[at]), expected.std, atol=1e-7)


def test_a_fast_stream_is_compiled_once_and_stays_stable(whole):
    """Oversampled and of low rank, so that weights and forecasts magnify any error."""
    rng, level = np.random.default_rng(0), whole.mean(axis=1, keepdims=True)
    axes = np.linalg.svd(whole - level, full_matrices=False)[0][:, :9]
    fast = level + signal.resample_poly(axes @ axes.T @ (whole - level), 3, 1, axis=1)
    model, truth = jaxfill.fit(fast[:, :15000], 3 * SFREQ, ch_names=NAMES), fast[:, 15000:20000]
    lost = ndimage.maximum_filter1d(rng.random(truth.shape) < 0.01, 12) | (
        rng.random(truth.shape) < 0.02
    )
    stream = jaxfill.Stream(model, estimate="mean")
    with jax.no_tracing():
        pieces = np.split(without(truth, lost), [1, 20, 68, 200], axis=1)
        found = np.hstack([stream.push(piece).data for piece in pieces])
    np.testing.assert_array_equal(found[~lost], truth[~lost])
    assert np.mean((found - truth)[lost] ** 2) < 0.5 * truth.var(axis=1).mean()


def test_zeros_at_the_end_of_a_live_window_are_a_lost_packet(model, truth):
    window = truth[:, :320].copy()
    window[:, -18:] = 0
    assert abs(jaxfill.repair(window, method=model).data - truth[:, :320]).max() < 3e-4


# The guide. A headset sends zeros for Cz, which must reach the decoder with its usual power.
CHECK = """
expected = signal.sosfilt(band, jaxfill.read("run.edf").get_data())[:, 160:].var(axis=1)
assert np.all((0.3 * expected < power) & (power < 3 * expected)), power / expected
"""
# liblsl looks for streams by multicast, so it may only start where there is nothing but loopback.
ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
HEADSET = """
import socket
assert [name for _, name in socket.if_nameindex()] == ["lo"]
import mne
from mne_lsl.player import PlayerLSL
raw = mne.io.read_raw("new.edf", preload=True).apply_function(lambda x: 0 * x, "Cz")
player = PlayerLSL(raw, 6, name="headset").start()
"""


@pytest.fixture
def guide(eeg, tmp_path, monkeypatch):
    """Its blocks of code."""
    monkeypatch.chdir(tmp_path)
    for name in ("run", "new"):
        write_edf(tmp_path / f"{name}.edf", eeg)
    return re.findall(r"^```py\w*\n(.*?)^```", (ROOT / "docs/live.md").read_text(), re.M | re.S)


def test_the_guide_s_callback_repairs(guide, eeg):
    exec(guide[0] + guide[1], names := {})
    data = np.where(np.array(eeg.ch_names) == "Cz", 0, eeg.data[:, :480].T)[:, ::-1]
    info = types.SimpleNamespace(ch_names=list(eeg.ch_names)[::-1])
    pieces = [names["repair_and_filter"](piece, None, info)[0] for piece in np.split(data, 80)]
    exec(CHECK, names | {"power": np.vstack(pieces)[160:, ::-1].var(axis=0)})


def test_the_guide_runs_with_mne_lsl(guide):
    probe = [*ISOLATED, sys.executable, "-c", HEADSET.partition("import mne")[0]]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs a network namespace with loopback alone")
    program = "".join([*guide[:2], HEADSET, guide[2], "player.stop()", CHECK])
    subprocess.run([*ISOLATED, sys.executable, "-c", program], check=True, timeout=120)
