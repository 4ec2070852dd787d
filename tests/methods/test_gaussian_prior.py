"""The covariance of dead channels: its gradient, its invariances, and held-out channels."""

import numpy as np
import pytest

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian import prior

BANDS = 3
DEAD, UNSEEN = np.arange(32) == 4, np.isin(np.arange(32), [9, 20])


def covariances(signal):
    return np.stack([np.cov(part) for part in np.array_split(signal, BANDS, axis=1)])


def joint(eeg, signal, lost=DEAD, earlier=None, order=slice(None), **options):
    """`prior.joint_covariances`, with the channels in this `order`."""
    sensors = Sensors("eeg", eeg.sfreq, tuple(np.array(eeg.ch_names)[order]), eeg.positions[order])
    empirical = covariances((signal * ~lost[:, None])[order])
    history = None if earlier is None else (covariances(earlier[order]), np.ones(32, bool))
    return prior.joint_covariances(
        empirical, np.ones(BANDS), ~lost[order], sensors, history, **options
    )


def error_variance(model):
    """Of the unseen channels, given the working ones."""
    error = prior.conditional(model, UNSEEN, ~UNSEEN & ~DEAD)[1]
    return np.diagonal(error, axis1=1, axis2=2).sum(axis=0)


@pytest.fixture(scope="module")
def halves(eeg):
    return np.hsplit(eeg.data, 2)


@pytest.mark.parametrize("has_history", [False, True])
def test_it_depends_on_neither_unit_nor_channel_order(eeg, halves, has_history):
    earlier, order = halves[0] if has_history else None, np.random.default_rng(0).permutation(32)
    expected = joint(eeg, halves[1], earlier=earlier)[0][:, order][..., order]
    found = joint(eeg, 1e6 * halves[1], earlier=earlier, order=order)[0] / 1e12
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("has_history", [False, True])
def test_holding_channels_out_leaves_the_fit_as_it_is(eeg, halves, has_history):
    earlier = halves[0] if has_history else None
    plain, nothing = joint(eeg, halves[1], earlier=earlier)
    assert nothing is None
    np.testing.assert_array_equal(joint(eeg, halves[1], earlier=earlier, unseen=UNSEEN)[0], plain)
    none_held_out = joint(eeg, halves[1], earlier=earlier, unseen=np.zeros(32, bool))[1]
    np.testing.assert_allclose(none_held_out, plain, rtol=1e-9)


@pytest.mark.parametrize("has_history", [False, True])
@pytest.mark.parametrize("size", [3, 300])
def test_a_noisy_channel_that_is_held_out_looks_like_a_dead_one(eeg, halves, has_history, size):
    earlier = halves[0] if has_history else None
    noise = size * eeg.data.std() * np.random.default_rng(0).normal(size=halves[1].shape)
    signal = halves[1] + UNSEEN[:, None] * noise
    fitted, held_out = joint(eeg, signal, earlier=earlier, unseen=UNSEEN)
    dead = error_variance(joint(eeg, signal, DEAD | UNSEEN, earlier)[0])
    assert np.all(error_variance(fitted) > 10 * dead)
    # The standard deviations are within a factor of two.
    assert np.all(np.abs(np.log(error_variance(held_out) / dead)) < np.log(4))


def test_the_history_of_a_channel_that_is_held_out_counts_unless_it_is_forgotten(eeg, halves):
    inverted = halves[0] * np.where(UNSEEN, -1, 1)[:, None]

    def weights(earlier, forget):
        model = joint(eeg, halves[1], earlier=earlier, unseen=UNSEEN, forget_history=forget)[1]
        return prior.conditional(model, UNSEEN, ~UNSEEN & ~DEAD)[0]

    truth, given = halves[1][UNSEEN], halves[1][~UNSEEN & ~DEAD]
    remembered, misled, forgotten = (
        np.var(weights(*case).mean(axis=0) @ given - truth)
        for case in [(halves[0], False), (inverted, False), (inverted, True)]
    )
    assert remembered < forgotten < misled
