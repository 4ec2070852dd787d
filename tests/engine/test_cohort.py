import json

import mne
import numpy as np
import pytest
from support import as_raw, dead, repair, write_edf

import jaxfill
from jaxfill import cli
from jaxfill.data_pipelines.simulated import CAP, simulate_eeg
from jaxfill.evaluation.metrics import nmse

LOST = ("Cz", "T8", "O1")


@pytest.fixture(scope="module")
def people(data_dir):
    """Real ones, on the simulated cap's channels and of its length."""
    found = []
    for path in sorted(data_dir.glob("eegmmidb/*/*R03.edf"))[:7]:
        raw = mne.io.read_raw_edf(path)
        mne.datasets.eegbci.standardize(raw)
        found.append(mne.filter.filter_data(raw.get_data(list(CAP), stop=4800), 160, 1, None))
    return found


def error(eeg, truth, **options):
    missing = dead(eeg, *CAP[::3])
    options |= {"estimate": "mean", "min_confidence": 0}
    return nmse(repair(eeg, missing, truth, **options).data, truth, missing)


def test_a_good_cohort_helps_and_a_poor_one_does_no_harm(eeg, people):
    own, others, rng = people[0], people[1:], np.random.default_rng(0)
    alone = error(eeg, own)
    assert error(eeg, own, cohort=others) < 0.97 * alone
    assert error(eeg, own, cohort=[rng.permutation(other) for other in others]) < 1.03 * alone


@pytest.fixture
def study(eeg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    for seed, name in enumerate("abc"):
        write_edf(tmp_path / f"study/{name}.edf", simulate_eeg(seconds=30, seed=seed))
    return tmp_path / "study"


def test_a_folder_leaves_the_person_out_and_names_what_it_cannot_read(study):
    (study / "d.edf").write_text("broken")
    result = jaxfill.repair(study / "a.edf", bads=LOST, cohort=study)
    named = jaxfill.repair(study / "a.edf", bads=LOST, cohort=[study / "b.edf", study / "c.edf"])
    np.testing.assert_array_equal(result.data, named.data)
    assert result.summary["settings"]["cohort"] == 2
    assert any("d.edf" in note for note in result.summary["notes"])
    with pytest.raises(jaxfill.InputError, match="cohort cannot be used"):
        jaxfill.repair(study / "a.edf", bads=LOST, cohort=study / "d.edf")
    with pytest.raises(jaxfill.InputError, match="input"):
        result.save(study / "b.edf", overwrite=True)


def test_a_stored_model_serves_as_its_people_do(study):
    others = [study / "b.edf", study / "c.edf"]
    assert cli.main(["fit", *map(str, others), "--out=model"]) == 0
    by_model, by_files = (
        jaxfill.repair(study / "a.edf", bads=LOST, cohort=cohort) for cohort in ("model", others)
    )
    np.testing.assert_allclose(by_model.data, by_files.data, atol=1e-9)
    assert by_model.summary["settings"]["cohort"] == 2


def test_a_study_is_its_own_cohort_and_notices_a_change_in_it(study, capsys):
    command = ["repair", "study", "--bads=Cz", "--cohort=study"]
    assert cli.main([*command, "--out=study/out"]) == 2
    assert "cohort's folder" in capsys.readouterr().err
    assert cli.main([*command, "--out=out"]) == 0
    log = json.loads((study.parent / "out/logs/a.edf.json").read_text())
    assert log["summary"]["settings"]["cohort"] == 2
    capsys.readouterr()
    assert cli.main([*command, "--out=out"]) == 0
    assert capsys.readouterr().err.count("done before") == 3
    (study / "c.edf").unlink()
    assert cli.main([*command, "--out=out"]) == 0
    assert "done before" not in capsys.readouterr().err


def test_a_cohort_may_have_another_rate_and_order(eeg):
    other = simulate_eeg(seconds=30, seed=5)
    raws = [as_raw(other), as_raw(other).reorder_channels(list(CAP[::-1])).resample(200)]
    same, unlike = (repair(eeg, dead(eeg, *LOST), cohort=raw).data for raw in raws)
    assert nmse(unlike, same, dead(eeg, *LOST)) < 0.01


def test_a_cohort_that_cannot_serve_is_refused(eeg):
    with pytest.raises(jaxfill.InputError, match="default method"):
        repair(eeg, dead(eeg, "Cz"), cohort=eeg.data, method="spline")


@pytest.mark.parametrize("way", ["bads", "marks", "one file", "fit"])
def test_what_a_study_marks_as_bad_teaches_nothing_in_its_cohort(study, way):
    """The other's Cz is a mix of two far channels, which looks sound and would show in the fill."""
    (study / "c.edf").unlink()
    rows = [f"{name}.edf,Cz,0,inf" for name in "ab"]
    (study.parent / "marks.csv").write_text("\n".join(["recording,channel,onset,duration", *rows]))
    command, fills = ["repair", "--cohort=study", "--overwrite", "--estimate=mean"], []
    other = simulate_eeg(seconds=30, seed=1)
    for sources in (["F3", "P4"], ["F4", "P3"]):
        data = other.data.copy()
        data[CAP.index("Cz")] = data[[CAP.index(name) for name in sources]].mean(axis=0)
        write_edf(study / "b.edf", other, data)
        if way == "fit":
            model = jaxfill.fit(study, bads="Cz", cohort=study)
            fills.append(jaxfill.repair(study / "a.edf", bads="Cz", method=model).data)
            continue
        flags = ["--bads=Cz" if way == "bads" else "--marks=marks.csv"]
        flags += (
            ["study/a.edf", "--out=a.edf"]
            if way == "one file"
            else ["study", "--out=out", "--shard=0/2"]
        )
        assert cli.main([*command, *flags]) == 0
        fills.append(jaxfill.read("a.edf" if way == "one file" else "out/a.edf").get_data())
    np.testing.assert_array_equal(*fills)


def test_a_channel_that_is_noise_in_the_cohort_does_no_harm_though_nobody_names_it(eeg, people):
    own, others = people[0], np.array(people[1:4])
    others[:, CAP.index("Cz")] = 3e-4 * np.random.default_rng(0).normal(size=(3, 4800))
    missing = dead(eeg, "Cz")
    alone, helped = (
        nmse(repair(eeg, missing, own, estimate="mean", cohort=cohort).data, own, missing)
        for cohort in (None, list(others))
    )
    assert helped < 1.2 * alone
