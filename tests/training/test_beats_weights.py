import importlib.resources
import re

import numpy as np
import pandas as pd
import pytest
from support import heart

from jaxfill.methods.beats import corrector, lead_prior
from jaxfill.training.beats_weights import examples, fitting, sources
from jaxfill.training.beats_weights.__main__ import lead_covariances


def test_no_test_recording_is_read(data_dir, monkeypatch):
    def number(header, names):
        return np.array([[float(re.search(r"\d+", header.stem)[0])]])

    monkeypatch.setattr(sources, "_read", number)
    table = pd.read_csv(data_dir / "ptbxl" / "ptbxl_database.csv", index_col="ecg_id")
    patients = {"test": set(table.patient_id[table.strat_fold == 10])}
    for split in ("train", "validation"):
        ids = [int(each.item()) for each in sources.ptbxl(data_dir / "ptbxl", split)]
        assert not any(others & set(table.patient_id[ids]) for others in patients.values())
        patients[split] = set(table.patient_id[ids])
        assert np.max(sources.bidmc(data_dir / "bidmc", split)) <= 32


@pytest.mark.parametrize("name", [name for each in corrector.NETWORKS.values() for name in each])
def test_training_starts_from_weights_of_the_shipped_shapes(name):
    made, shipped = fitting.initial(np.random.default_rng(0)), corrector._weights(name)
    assert {key: x.shape for key, x in made.items()} == {key: x.shape for key, x in shipped.items()}


def test_the_shipped_lead_prior_is_that_of_its_training_records(data_dir, monkeypatch):
    monkeypatch.setattr(sources, "_LAST_RECORD", 30)
    made = lead_covariances(sources.ptbxl(data_dir / "ptbxl", "train"))
    shipped = np.load(
        importlib.resources.files("jaxfill.methods.beats") / "weights" / lead_prior.FILE
    )
    np.testing.assert_allclose(made, shipped[: len(made)], atol=1e-6)


@pytest.mark.slow
def test_what_training_teaches_holds_for_other_hearts_and_gaps():
    def made(bpm, seed):
        leads = [np.array([heart("ecg", 10, 100, bpm, seed)[0]])]
        bedside = [np.array([heart(kind, 120, 125, bpm, seed)[0] for kind in ("ecg", "ppg")])]
        rng = np.random.default_rng(seed)
        steps = np.vstack([examples.example(kind, leads, bedside, rng) for kind in ("ecg", "ppg")])
        # Improving on the initial blend takes thousands of steps. So the kriged candidate, which
        # has no beats, changes places with a favoured one, and the network must learn to avoid it.
        pair = corrector.FEATURES + np.array([1, 3])
        steps[:, pair] = steps[:, pair[::-1]]
        return steps

    *_, (step, _, error) = fitting.fit(made(70, seed=0), made(76, seed=1), 30)
    assert step == 30
    assert error < 0.5  # of the untrained network's


def test_the_shipped_weights_improve_on_the_initial_blend_for_other_patients(data_dir, monkeypatch):
    monkeypatch.setattr(sources, "_LAST_RECORD", 300)
    monkeypatch.setattr(examples, "_P_RESTING", 1.0)
    rng, records = np.random.default_rng(0), sources.ptbxl(data_dir / "ptbxl", "validation")
    made = [examples.example("ecg", [record], [], rng) for record in records]
    held_out = np.vstack([each for each in made if each is not None])
    shipped = fitting._error(corrector._weights("ecg"), held_out)
    # A gain of under 3% would not be worth a network.
    assert shipped < 0.97 * fitting._error(fitting.initial(rng), held_out)
