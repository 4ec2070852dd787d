"""The Gaussian fill given its parameters: against the exact answer, traced, and on new data."""

import itertools
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest

from jaxfill.core.errors import InputError
from jaxfill.methods.base import Evidence, Request, Sensors
from jaxfill.methods.gaussian import Gaussian, gaussian_fill, packets, solver
from jaxfill.methods.gaussian.posterior import posterior
from jaxfill.methods.gaussian.spectrum import at_resolution
from jaxfill.numerics import batching

SHORT = 320  # samples, or 2 s
DEAD, PARTLY_SEEN = 4, 9


def fit(eeg, data):
    sensors = Sensors("eeg", eeg.sfreq, tuple(eeg.ch_names), eeg.positions)
    return Gaussian().fit(Evidence(sensors, [data]))


def on_host(params, signal, missing, **request):
    fill = Gaussian().fill(params, signal, missing, Request(**request))
    return fill.values, fill.std


def gaps_in(length):
    """A gap, a blackout, and channels that are absent, of those that the fit saw and did not."""
    missing = np.zeros((32, length), bool)
    missing[2, 40:130] = missing[:, 200:208] = missing[PARTLY_SEEN, 100:] = True
    missing[[DEAD, 20]] = True
    return missing


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def params(eeg):
    return fit(eeg, eeg.data[:, :3200])


@pytest.fixture(scope="module")
def awkward(eeg):
    """Parameters with every part, and their signal: offsets, hum and an exact relation."""
    rng, time = np.random.default_rng(0), np.arange(eeg.data.shape[1]) / eeg.sfreq
    offset, gain, phase = rng.normal(size=(3, 32, 1))
    data = eeg.data + 2e-4 * offset + 3e-5 * gain * np.sin(2 * np.pi * 50 * time + phase)
    data[0] = data[1] + data[2]
    seen = data[:, :3200].copy()
    seen[DEAD] = seen[PARTLY_SEEN, 800:] = np.nan
    params = fit(eeg, seen)
    assert None not in (params.constraints, params.regression)
    assert params.spectral.trend.hum_hz == (50.0,)
    return params, data


def test_conjugate_gradients_find_the_dense_conditional_mean(eeg, params):
    size, rng = 64, np.random.default_rng(0)
    spectrum = at_resolution(params.spectral.spectrum, size)
    u, a, p = (
        np.asarray(x, float)
        for x in (spectrum.components, spectrum.whitening, spectrum.band_precision)
    )
    bands = np.searchsorted(spectrum.band_edges, np.arange(a.shape[1]), side="right") - 1
    cross_spectrum = [
        np.linalg.inv(u * w @ p[b] * w @ u.T) for w, b in zip(a.T, bands, strict=True)
    ]
    lags = np.arange(size)[:, None] - np.arange(size)
    by_lag = np.fft.irfft(cross_spectrum, axis=0)
    covariance = by_lag[lags].transpose(2, 0, 3, 1).reshape(32 * size, 32 * size)
    truth = np.linalg.cholesky(covariance) @ rng.standard_normal(32 * size)
    missing = rng.random((32, size)) < 0.02
    missing[3] = missing[5:8, 10:40] = missing[:, 50:53] = True
    m, o = missing.ravel(), ~missing.ravel()
    weights = np.linalg.solve(covariance[o][:, o], covariance[o][:, m]).T
    mean = weights @ truth[o]
    std = np.sqrt(np.diag(covariance[m][:, m] - weights @ covariance[o][:, m]))

    known = np.where(missing, 0, truth.reshape(32, size)).astype(np.float32)
    for tolerance, most_error in [(1e-5, 1e-3), (2e-2, 0.1)]:
        solve = solver.Solver(params.spectral.spectrum, size, eeg.sfreq, tolerance, 500).periodic
        values, _ = solve(known, missing, missing.all(axis=0, keepdims=True))
        assert relative_error(values[missing], mean) < most_error
    # What the default tolerance leaves is small beside the error that no estimate can avoid.
    assert np.sqrt(np.mean(((values[missing] - mean) / std) ** 2)) < 0.5


@pytest.mark.parametrize("length", [SHORT, 3000])
def test_lost_packets_take_few_steps_to_the_mean_that_many_would_find(
    eeg, params, length, monkeypatch
):
    signal, missing = eeg.data[:, -length:], np.zeros((32, length), bool)
    for start, size in zip(range(7, length, 61), itertools.cycle([4, 1, 4, 13, 8])):
        missing[:, start : start + size] = True
    quick, std = posterior(params, signal, missing, max_steps=3)
    monkeypatch.setattr(packets, "preconditioner", lambda *_: None)
    exact, slow = (
        posterior(params, signal, missing, tolerance=1e-5, max_steps=steps)[0] for steps in (500, 3)
    )
    assert np.sqrt(np.mean(((quick - exact)[missing] / std[missing]) ** 2)) < 0.02
    assert relative_error(slow[missing], exact[missing]) > 3 * relative_error(
        quick[missing], exact[missing]
    )


def test_a_repair_of_eeg_starts_no_backend():
    script = """
import numpy as np, jaxfill
from jaxfill.data_pipelines.simulated import simulate_eeg
eeg = simulate_eeg(20, 100.0, ("Fz", "F3", "F4", "Cz", "C3", "C4", "Pz", "Oz"))
eeg.data[1, 300:400] = eeg.data[:, 900:904] = np.nan
for data in (eeg.data, eeg.data.reshape(8, 20, -1).swapaxes(0, 1)):
    model = jaxfill.fit(data, 100, ch_names=eeg.ch_names)
    for method in ("auto", model):
        assert jaxfill.repair(data, 100, ch_names=eeg.ch_names, bads="Cz", method=method).std.any()
"""
    # JAX would fail at its first look for this platform.
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_PLATFORMS": "none"}, check=True
    )


def test_the_pure_function_is_the_methods_fill(awkward):
    params, signal, missing = awkward[0], awkward[1][:, -2500:], gaps_in(2500)
    single = signal.astype(np.float32)
    values, std = gaussian_fill(params, np.where(missing, np.inf, single), missing)
    expected, expected_std = on_host(params, signal, missing)
    assert values.dtype == std.dtype == np.float32
    np.testing.assert_array_equal(values[~missing], single[~missing])
    assert not std[~missing].any()
    assert np.abs((values - expected)[missing] / expected_std[missing]).max() < 0.02
    np.testing.assert_allclose(std[missing], expected_std[missing], rtol=0.01)


@pytest.mark.slow
def test_gradients_in_float64_are_those_of_finite_differences(awkward):
    params, signal, missing = awkward[0], awkward[1][:, -SHORT:], gaps_in(SHORT)
    weights, direction = np.random.default_rng(0).normal(size=(2, *signal.shape))

    def loss(x):
        values, std = gaussian_fill(params, x, missing, tolerance=1e-9, max_steps=1000)
        assert values.dtype == std.dtype == np.float64
        return jnp.sum(weights * missing * (values + std))

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(loss))
        gradient = np.asarray(both(np.where(missing, np.nan, signal))[1])
        above, below = (float(both(signal + step * direction)[0]) for step in (1e-8, -1e-8))
    assert np.isfinite(gradient).all()
    assert not gradient[missing].any()
    assert np.sum(gradient * direction) == pytest.approx((above - below) / 2e-8, rel=1e-3)


def test_float32_stays_float32_with_x64_on(awkward):
    params, signal, missing = awkward[0], awkward[1][:, -SHORT:], gaps_in(SHORT)
    with jax.enable_x64(True):
        outputs = jax.eval_shape(gaussian_fill, params, signal.astype(np.float32), missing)
        values, _ = on_host(params, signal, missing)
    assert [output.dtype for output in outputs] == [np.float32, np.float32]
    np.testing.assert_allclose(values, on_host(params, signal, missing)[0], atol=1e-8)


@pytest.mark.slow
def test_a_batch_under_vmap_as_on_an_accelerator_is_filled_like_its_members(
    eeg, params, monkeypatch
):
    # No other test has windows of this size, so they are traced anew.
    signals = eeg.data[:, -300:].reshape(32, 3, 100).swapaxes(0, 1).astype(np.float32)
    missing = np.zeros(signals.shape, bool)
    missing[0, 7] = missing[1, 3, 20:50] = missing[1, :, 70:74] = True
    with monkeypatch.context() as patch:
        patch.setattr(batching, "on_accelerator", lambda: True)
        with jax.default_matmul_precision("highest"):
            values, _ = jax.vmap(partial(gaussian_fill, params))(signals, missing)
    for filled, signal, gaps in zip(values, signals, missing, strict=True):
        np.testing.assert_allclose(filled, on_host(params, signal, gaps)[0], atol=2e-8)


def test_inputs_that_do_not_suit_the_parameters_are_refused(eeg, params):
    missing = np.zeros(eeg.data.shape, bool)
    with pytest.raises(InputError, match="gaussian method"):
        gaussian_fill(None, eeg.data, missing)
    with pytest.raises(InputError, match=r"\(32, time\)"):
        gaussian_fill(params, eeg.data[1:], missing[1:])
    with pytest.raises(InputError, match="`missing` must be"):
        gaussian_fill(params, eeg.data, missing[0])


@pytest.mark.parametrize("lost", [np.s_[[3, 17]], np.s_[5:8, 100:200], np.s_[::11, 40:]])
def test_short_windows_are_filled_nearly_as_well_as_the_whole(eeg, params, lost):
    signal, pattern = eeg.data[:, 3200:], np.zeros((32, SHORT), bool)
    pattern[lost] = True
    missing = np.tile(pattern, 5)
    whole = on_host(params, signal, missing)[0]
    values, std = np.concatenate(
        [on_host(params, x, pattern) for x in np.hsplit(signal, 5)], axis=2
    )
    errors = [relative_error(fill[missing], signal[missing]) for fill in (values, whole)]
    # The whole has five times as many samples from which to take a channel's level.
    assert errors[0] < min(1.2 * errors[1], 0.5)
    assert 0.8 < np.mean((np.abs(values - signal) < 1.645 * std)[missing]) < 0.98


def test_an_absent_channel_gets_its_hum(awkward):
    params, signal = awkward[0], awkward[1][:, -SHORT:]
    missing = np.zeros(signal.shape, bool)
    row = np.argmax(np.abs(np.fft.rfft(signal[10:])[:, 100])) + 10  # the most hum, at 50 Hz
    missing[row] = True
    values, truth = (
        np.fft.rfft(x[row])[100] for x in (on_host(params, signal, missing)[0], signal)
    )
    assert abs(values - truth) < 0.1 * abs(truth)


def test_new_offsets_widen_an_absent_channels_error_bars_and_spare_its_waveform(eeg, params):
    signal, missing = eeg.data[:, -SHORT:], np.zeros((32, SHORT), bool)
    missing[20] = True
    offsets = 1e-3 * np.random.default_rng(0).normal(size=(32, 1))
    (plain, _), (moved, std) = (on_host(params, x, missing) for x in (signal, signal + offsets))
    assert np.std(moved[20] - plain[20]) < 1e-3 * np.std(plain[20])
    assert abs(moved[20].mean()) < 1e-3
    assert 0.7e-3 < std[20].mean() < 1.5e-3


def test_windows_that_nobody_wants_are_not_solved(eeg, params):
    signal, missing = np.tile(eeg.data, 2), np.zeros((32, 9600), bool)
    missing[3, 500:600] = missing[3, 9000:9100] = True
    everywhere = on_host(params, signal, missing)
    values, std = on_host(params, signal, missing, wanted=np.arange(9600) < 1000)
    assert np.all(np.abs(values - everywhere[0])[3, 500:600] < 0.1 * std[3, 500:600])
    assert everywhere[1][3, 9000:9100].all()
    assert not std[3, 9000:9100].any()


def test_a_real_model_fills_another_run_about_as_well_as_with_its_history(data_dir):
    earlier, raw = (
        mne.io.read_raw_edf(data_dir / f"eegmmidb/S006/S006R0{run}.edf") for run in (3, 7)
    )
    past, truth = (each.get_data(stop=9600) for each in (earlier, raw))
    missing = np.zeros(truth.shape, bool)
    missing[3::8] = True
    sensors = Sensors("eeg", 160.0, tuple(raw.ch_names), np.full((64, 3), np.nan))
    evidence = Evidence(sensors, [past])
    model = Gaussian().fit(evidence)
    refitted = Gaussian().fit(
        replace(evidence, excerpts=[np.where(missing, np.nan, truth)], history=[past])
    )
    in_windows = np.hstack([on_host(model, x, missing[:, :SHORT])[0] for x in np.hsplit(truth, 30)])
    with_history = relative_error(on_host(refitted, truth, missing)[0][missing], truth[missing])
    for values in (on_host(model, truth, missing)[0], in_windows):
        assert relative_error(values[missing], truth[missing]) < 1.15 * with_history
