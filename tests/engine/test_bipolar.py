from itertools import pairwise

import numpy as np
import pytest

import jaxfill
from jaxfill.evaluation.metrics import nmse

CHAINS = ["Fp1 F7 T7 P7 O1", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fp2 F8 T8 P8 O2", "Fz Cz Pz"]
PAIRS = [pair for chain in CHAINS for pair in pairwise(chain.split())]
NAMES = ["-".join(pair) for pair in PAIRS]


@pytest.fixture(scope="module")
def banana(eeg):
    rows = dict(zip(eeg.ch_names, eeg.data, strict=True))
    return np.array([rows[anode] - rows[cathode] for anode, cathode in PAIRS])


def test_a_lost_derivation_follows_from_its_chain(banana):
    missing = np.zeros(banana.shape, bool)
    missing[NAMES.index("F3-C3")] = missing[NAMES.index("T8-P8"), 1000:1400] = True
    result = jaxfill.repair(banana, 160, ch_names=NAMES, mask=missing)
    assert nmse(result.data, banana, missing) < 1e-6
    entry = result.summary["channels"][NAMES.index("F3-C3")]
    assert entry["explained"] > 0.99
    assert entry["typical_error"] < 0.1 * banana.std()


def test_a_lost_electrode_is_interpolated_and_its_chain_closes(banana):
    result = jaxfill.repair(banana, 160, ch_names=NAMES, bads="C3", estimate="mean")
    rows = [NAMES.index("F3-C3"), NAMES.index("C3-P3")]
    assert np.flatnonzero(result.filled.any(axis=1)).tolist() == rows
    halved = np.broadcast_to(banana[rows].mean(axis=0), banana.shape)
    assert nmse(result.data, banana, result.filled) < nmse(halved, banana, result.filled)
    for data in (result.data, result.draws(1)[0].data):
        np.testing.assert_allclose(data[rows].sum(axis=0), banana[rows].sum(axis=0), atol=1e-9)


def test_a_chain_that_does_not_close_is_not_forced(banana):
    """The gains of a machine's channels may differ."""
    gains = np.random.default_rng(0).uniform(0.5, 2, (len(NAMES), 1))
    missing = np.zeros(banana.shape, bool)
    missing[2, 1000:1400] = True
    result = jaxfill.repair(gains * banana, 160, ch_names=NAMES, mask=missing)
    assert nmse(result.data, gains * banana, missing) < 0.01


@pytest.mark.parametrize("noisy", ["T7-P7", "Fp1-F3"])
def test_the_noise_of_one_derivation_does_not_go_round_its_chain(banana, noisy):
    data = banana.copy()
    data[NAMES.index(noisy)] += 5 * banana.std() * np.random.default_rng(0).normal(size=4800)
    result = jaxfill.repair(data, 160, ch_names=NAMES, bads="F3-C3", estimate="mean")
    assert not result.filled.any() or nmse(result.data, banana, result.filled) < 1
    assert result.gaps.verdict.item() != "good" or nmse(result.data, banana, result.filled) < 0.3
