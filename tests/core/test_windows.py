import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfill.numerics import batching, windows

SIGNAL = np.random.default_rng(0).normal(size=(3, 50)).astype(np.float32)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_windows_are_mirrored_or_padded_beyond_the_ends(array):
    starts = np.array([-70, -3, 10, 45])
    for outside, options in [(None, {"mode": "symmetric"}), (7.0, {"constant_values": 7.0})]:
        padded = np.pad(SIGNAL, ((0, 0), (100, 100)), **options)
        expected = [padded[:, 100 + start : 116 + start] for start in starts]
        np.testing.assert_array_equal(windows.cut(array(SIGNAL), starts, 16, outside), expected)


def test_weights_that_sum_to_one_give_the_signal_back_on_the_host_and_under_jit():
    weight, depths = np.r_[0, 0, 0.25, 0.75, 1, 1, 0.75, 0.25, 0, 0], []

    def doubled(stack):
        depths.append(len(stack))
        return {"twice": 2 * stack}

    def run(signal):
        return windows.apply(doubled, [signal], np.arange(-8, 54, 4), weight, at_once=5)["twice"]

    np.testing.assert_allclose(run(SIGNAL), 2 * SIGNAL, rtol=1e-6)
    assert depths == [5] * 4
    np.testing.assert_allclose(jax.jit(run)(SIGNAL), 2 * SIGNAL, rtol=1e-6)


def test_an_average_leaves_out_nan_and_the_windows_that_are_not_wanted():
    weight = np.arange(1.0, 11)
    starts = windows.touching(windows.grid(50, 10, 5), weight, np.arange(50) == 22)
    assert starts.tolist() == [15, 20]

    def run(signal):
        spoil = np.where(np.arange(10) == 7, np.nan, 0).astype(np.float32)
        return windows.apply(lambda x: x + spoil, [signal], starts, weight, at_once=3, average=True)

    covered = np.isin(np.arange(50), [*range(15, 27), 28, 29])
    for joined in (run(SIGNAL), jax.jit(run)(SIGNAL)):
        np.testing.assert_allclose(joined, np.where(covered, SIGNAL, np.nan), rtol=1e-6)
    gradient = jax.jit(jax.grad(lambda signal: jnp.nansum(run(signal))))(SIGNAL)
    np.testing.assert_allclose(gradient, np.broadcast_to(covered, SIGNAL.shape), rtol=1e-6)


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_batch_is_a_loop_only_on_a_cpu(accelerator, monkeypatch):
    monkeypatch.setattr(batching, "on_accelerator", lambda: accelerator)
    dots = batching.batched(jnp.dot)
    assert ("scan" not in str(jax.make_jaxpr(dots)(SIGNAL, SIGNAL))) == accelerator
    np.testing.assert_allclose(dots(SIGNAL, SIGNAL), (SIGNAL**2).sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("length", [5, 64, 1000, 9001])
def test_windows_are_blended_without_seams(length):
    ramp, wanted = np.arange(float(length))[None], np.ones(length, bool)
    assert windows.blend(lambda x: x, ramp, 64, wanted) == pytest.approx(ramp)
    # Each window answers with its own first value, so windows that merely abutted would jump by 64.
    levels = windows.blend(lambda x: x[..., :1] + np.zeros(64), ramp, 64, wanted)
    assert np.abs(np.diff(levels)).max() < 3
