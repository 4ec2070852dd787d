import numpy as np
import pandas as pd
from support import heart

from jaxfill.training.beats_weights import examples, fitting, sources


def test_no_test_recording_is_read(data_dir, monkeypatch):
    monkeypatch.setattr(sources, "_read", lambda header, names: header.stem)
    table = pd.read_csv(data_dir / "ptbxl" / "ptbxl_database.csv", index_col="ecg_id")
    patients = {"test": set(table.patient_id[table.strat_fold == 10])}
    for split in ("train", "validation"):
        ids = [int(name[:5]) for name in sources.ptbxl(data_dir / "ptbxl", split)]
        assert not any(others & set(table.patient_id[ids]) for others in patients.values())
        patients[split] = set(table.patient_id[ids])
        assert max(sources.bidmc(data_dir / "bidmc", split)) <= "bidmc32"


def test_the_corrector_learns_from_its_examples():
    leads = [np.array([heart("ecg", 10, 100)[0]])]
    bedside = [np.array([heart(kind, 120, 125)[0] for kind in ("ecg", "ppg")])]
    rng = np.random.default_rng(0)
    steps = np.concatenate([examples.example(kind, leads, bedside, rng) for kind in ("ecg", "ppg")])
    *_, (step, _, error) = fitting.fit(steps, steps, 30)
    assert step == 30
    assert error < 0.95
