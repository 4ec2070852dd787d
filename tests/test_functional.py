import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import as_raw

import jaxfill
from jaxfill import InputError, functional
from jaxfill.methods import optspace_denoise
from jaxfill.methods.base import Evidence, Sensors
from jaxfill.methods.spatial import Spline
from jaxfill.numerics import batching, splines

EXPORTS = Path(__file__).parent / "stored/1/exports"
RNG = np.random.default_rng(0)
EXACT = RNG.normal(size=(16, 3)) * [1, 0.2, 0.02] @ RNG.normal(size=(3, 120))
NOISY = EXACT + 0.1 * RNG.normal(size=EXACT.shape)
HIDDEN = RNG.random(EXACT.shape) < 0.2


def check_gradient(value_and_grad, signal, missing, step, tolerance):
    """Against a central difference, with NaN in the gaps."""
    signal = np.where(missing, np.nan, signal)
    direction = np.random.default_rng(1).normal(size=signal.shape).astype(signal.dtype)
    gradient = np.asarray(value_and_grad(signal)[1])
    assert gradient.dtype == signal.dtype
    assert np.isfinite(gradient).all()
    assert not gradient[np.isnan(signal)].any()
    ahead, behind = (value_and_grad(signal + sign * step * direction)[0] for sign in (1, -1))
    slope = float(ahead - behind) / (2 * step)
    assert slope != 0
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=tolerance)


def test_optspace_recovers_an_exact_matrix_and_states_its_residual():
    fill = jax.jit(jax.vmap(lambda x, m: functional.optspace(x, m, rank=3, return_residual=True)))
    thin = HIDDEN.copy()
    thin[2:, 7] = True
    missing = np.stack([HIDDEN, HIDDEN, thin])
    matrices = np.where(missing, np.inf, [EXACT, NOISY, EXACT]).astype(np.float32)
    filled, residuals = map(np.asarray, fill(matrices, missing))
    assert filled.dtype == np.float32
    np.testing.assert_array_equal(filled[~missing], matrices[~missing])
    np.testing.assert_allclose(filled[0], EXACT, atol=1e-4)
    assert residuals[0] < 3e-6 and residuals[1] > 0.03
    # Nothing determines a column with fewer entries than the rank.
    np.testing.assert_array_equal(np.isnan(filled[2]), thin & (np.arange(120) == 7))
    np.testing.assert_allclose(np.delete(filled[2], 7, 1), np.delete(EXACT, 7, 1), atol=1e-4)


@pytest.mark.slow
def test_optspace_has_true_gradients_also_at_awkward_matrices():
    with jax.enable_x64():

        @jax.jit
        @jax.value_and_grad
        def loss(matrix):
            filled = functional.optspace(matrix, HIDDEN, rank=3)
            return jnp.sum(jnp.where(HIDDEN & jnp.isfinite(filled), filled, 0) * NOISY)

        check_gradient(loss, EXACT, HIDDEN, 1e-5, 1e-4)
        check_gradient(loss, NOISY, HIDDEN, 1e-8, 1e-3)
        check_gradient(loss, NOISY, HIDDEN | (np.arange(16) < 2)[:, None], 1e-8, 1e-3)
        for awkward in (0 * EXACT, 0 * EXACT + 1, np.nan * EXACT):
            assert np.isfinite(loss(awkward)[1]).all()


def test_denoising_can_be_traced_and_agrees_with_the_host():
    signal = np.where(HIDDEN, np.nan, EXACT)[:, np.r_[:120, :60]]
    traced = jax.jit(lambda x: optspace_denoise(x, rank=3, overlap=60))(signal)
    on_host = optspace_denoise(signal, rank=3, overlap=60)
    assert (traced.dtype, type(on_host), on_host.dtype) == (np.float32, np.ndarray, np.float64)
    np.testing.assert_allclose(traced, on_host, atol=1e-4)
    with pytest.raises(InputError, match="rank"):
        jax.jit(optspace_denoise)(signal)


@pytest.fixture(scope="module")
def cap(eeg):
    raw = as_raw(eeg).crop(0, 0.2)
    return raw, raw.get_data(), np.array([channel["loc"][:3] for channel in raw.info["chs"]])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-10)])
def test_the_spline_equals_mne_pythons(cap, dtype, tolerance):
    raw, signal, positions = cap[0].copy(), *cap[1:]
    raw.info["bads"], origin = ["Fp1", "Cz", "P8"], (0.0, 0.01, 0.04)
    bad = np.isin(raw.ch_names, raw.info["bads"])
    expected = raw.interpolate_bads(origin=origin).get_data()
    with jax.enable_x64():
        found = functional.spherical_spline(signal.astype(dtype), bad, positions, origin=origin)
        assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(signal).max())


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_mask_for_each_sample_gives_the_methods_spline(eeg, cap, accelerator, monkeypatch):
    monkeypatch.setattr(batching, "on_accelerator", lambda: accelerator)
    monkeypatch.setattr(splines, "_VALUES_AT_ONCE", 1 << (25 if accelerator else 14))
    monkeypatch.setattr(functional, "_spline", functional._spline.__wrapped__)
    signal, positions = cap[1], cap[2].copy()
    missing = np.random.default_rng(0).random(signal.shape) < 0.1
    missing[:, 5], positions[3] = True, np.nan
    method = Spline()
    sensors = Sensors("eeg", eeg.sfreq, tuple(eeg.ch_names), positions)
    params = method.fit(Evidence(sensors, [signal]))
    expected = np.where(missing, method.fill(params, signal, missing).values, signal)
    with jax.enable_x64():
        fill = jax.jit(lambda *arrays: functional.spherical_spline(*arrays)).trace(
            signal, missing, positions
        )
        assert ("scan" not in str(fill.jaxpr)) == accelerator
        found = fill.lower().compile()(signal, missing, positions)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(signal).max())


@pytest.mark.parametrize("by_sample", [False, True])
def test_the_spline_has_true_gradients_in_the_signal_and_the_positions(cap, by_sample):
    signal, positions = cap[1] / cap[1].std(), cap[2]
    missing = np.random.default_rng(0).random(signal.shape if by_sample else len(signal)) < 0.2
    with jax.enable_x64():

        @jax.jit
        @jax.value_and_grad
        def loss(both):
            return jnp.sum(functional.spherical_spline(both[:, 3:], missing, both[:, :3]) ** 2)

        gaps = np.broadcast_to(missing.reshape(len(signal), -1), signal.shape)
        check_gradient(loss, np.c_[positions, signal], np.pad(gaps, ((0, 0), (3, 0))), 1e-7, 1e-4)


def test_a_stray_nan_under_a_channel_mask_is_not_taken_for_zero(cap):
    signal, bad = cap[1].copy(), np.arange(len(cap[1])) == 0
    signal[4, 9] = np.nan
    filled = functional.spherical_spline(signal, bad, cap[2])
    assert np.argwhere(np.isnan(filled)).tolist() == [[0, 9], [4, 9]]


def stored(name):
    with np.load(EXPORTS / f"{name}.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize("name", sorted(path.stem for path in EXPORTS.glob("*.npz")))
def test_an_export_computes_what_it_did_with_64_bits_too(name):
    arrays = stored(name)
    rows = arrays["participant"] == 0
    signal = np.where(arrays["missing"], np.nan, arrays["signal"]).astype(float)
    with jax.enable_x64():
        forward, weights = functional.network(EXPORTS / name, "ann")
        batch = signal[rows], arrays["missing"][rows], arrays["positions"][rows]
        for key, found in jax.jit(jax.vmap(forward, (None, 0, 0, 0)))(weights, *batch).items():
            assert found.dtype == np.float64
            np.testing.assert_allclose(found, arrays[f"out_{key}"][rows], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["m_cnnae", "brits"])
def test_an_export_has_true_gradients(name):
    forward, weights = functional.network(jaxfill.load(EXPORTS / name, "ann"))
    signal, missing = stored(name)["signal"][0], stored(name)["missing"][0]
    loss = jax.jit(jax.value_and_grad(lambda *both: forward(*both, missing)["mean"].sum(), (0, 1)))

    def by_signal(signal):
        value, (by_weights, gradient) = loss(weights, signal)
        assert all(np.isfinite(one).all() for one in by_weights.values())
        return value, gradient

    check_gradient(by_signal, signal, missing, 1e-3, 0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: functional.optspace(EXACT, HIDDEN, rank=0), "rank"),
        (lambda: functional.optspace(EXACT, 1.0 * HIDDEN, rank=3), "boolean"),
        (lambda: functional.optspace(EXACT[None], HIDDEN[None], rank=3), "vmap"),
        (lambda: functional.spherical_spline(EXACT, HIDDEN, np.ones((16, 2))), "positions"),
        (lambda: functional.network(EXPORTS / "m_cnnae"), "ann, bob"),
        (lambda: functional.network(EXPORTS / "cnnae")[0]({}, EXACT, HIDDEN), "shape"),
    ],
)
def test_wrong_input_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_flax_is_not_imported_before_an_export_is_used():
    program = "import sys, jaxfill; jaxfill.functional.optspace; sys.exit('flax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_the_gaussian_fill_of_a_long_signal_does_not_deadlock_on_one_core():
    program = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, jaxfill
signal = np.random.default_rng(0).normal(size=(4, 100_000))
model = jaxfill.fit(signal[:, :2000], 100, kind="eeg", method="gaussian")
for _ in range(20):
    filled, _ = jaxfill.functional.gaussian_fill(model.params, signal, np.arange(4) == 1)
    assert np.isfinite(filled).all()
"""
    subprocess.run([sys.executable, "-c", program], timeout=240, check=True)
