import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import wfdb
from servers import serving
from support import assert_same_windows, prepare

from jaxfill import InputError
from jaxfill.data_pipelines import ptbxl, ptbxl_table


@pytest.fixture(scope="module")
def source(data_dir, tmp_path_factory):
    """Forty real records, of which one is cut short and one is absent."""
    folder, whole = tmp_path_factory.mktemp("ptbxl"), data_dir / "ptbxl"
    table = pd.read_csv(whole / "ptbxl_database.csv", dtype=str).head(40)
    table.to_csv(folder / "ptbxl_database.csv", index=False)
    shutil.copy(whole / "scp_statements.csv", folder)
    for record in [*table.filename_lr[:-1], *table.filename_hr]:
        for file in whole.glob(f"{record}.*"):
            (folder / record).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / file.relative_to(whole))
    (folder / f"{table.filename_lr[3]}.dat").write_bytes(bytes(999))
    return folder


def by_record(corpus):
    return {w.recording: (split, w) for split, windows in corpus.windows.items() for w in windows}


@pytest.mark.parametrize(("folds", "last_train"), [("official", 8), ("pulseimpute", 4)])
def test_signals_labels_and_folds(source, tmp_path, folds, last_train):
    corpus, description = prepare("ptbxl", source, tmp_path, config=f"{folds}_100")
    table, found = (
        pd.read_csv(source / "ptbxl_database.csv").set_index("filename_lr"),
        by_record(corpus),
    )
    assert list(description["skipped"]) == [table.index[3], table.index[-1]]
    assert len(found) == 38
    for record, (split, _) in found.items():
        place = np.sign(table.strat_fold[record] - last_train - 1)
        assert split == {-1: "train", 0: "validation", 1: "test"}[place]
    first = found[table.index[0]][1]
    np.testing.assert_allclose(first.signal, wfdb.rdsamp(source / table.index[0])[0].T, atol=1e-6)
    assert set(first.labels) == {
        *("patient:15709", "rhythm:SR", "form:LVOLT", "diagnostic:NORM"),
        *("subclass:NORM", "superclass:NORM"),
    }


@pytest.mark.parametrize(("folds", "version"), [("official", "1.0.3"), ("pulseimpute", "1.0.1")])
def test_each_split_takes_its_paper_s_version(source, tmp_path, monkeypatch, folds, version):
    shutil.copytree(source, tmp_path / "ptb-xl" / version)
    with serving(tmp_path / "ptb-xl") as server:
        monkeypatch.setattr(ptbxl, "PHYSIONET", f"{server.url}/files")
        _, description = prepare("ptbxl", "physionet", tmp_path / "data", config=f"{folds}_100")
    notes = " ".join(description["notes"])
    assert ("has 40 records, and PulseImpute's has 21,837" in notes) == (folds == "pulseimpute")


def test_500_hz_streamed_on_beam_equals_the_folder(source, tmp_path):
    expected, description = prepare("ptbxl", source, tmp_path / "disk", config="official_500")
    with serving(source) as server:
        found, streamed = prepare(
            "ptbxl",
            f"{server.url}/files",
            tmp_path / "http",
            config="official_500",
            beam_options=[],
        )
    assert found.windows["train"][0].signal.shape == (12, 5000)
    assert_same_windows(found, expected)
    assert streamed["skipped"].keys() == description["skipped"].keys()


def test_the_authors_ptbxl_array_is_matched_to_the_table_by_order(source, tmp_path):
    array = np.random.default_rng(0).normal(size=(40, 1000, 12))
    for name in ("ptbxl_database.csv", "scp_statements.csv"):
        shutil.copy(source / name, tmp_path)
    np.save(tmp_path / "ptbxl_ecg.npy", array[:39])
    with pytest.raises(InputError, match="39 records, and the table 40"):
        prepare("pulseimpute", tmp_path, tmp_path / "data", config="ptbxl")
    np.save(tmp_path / "ptbxl_ecg.npy", array)
    corpus, _ = prepare("pulseimpute", tmp_path, tmp_path / "data", config="ptbxl")
    _, window = by_record(corpus)["records100/00000/00002_lr"]
    np.testing.assert_array_equal(window.signal, array[1].T.astype(np.float32))


@pytest.mark.parametrize(("kind", "shape"), [("ecg", (3, 30_000)), ("ppg", (3, 30_000, 1))])
def test_the_authors_mimic_arrays(tmp_path, kind, shape):
    folder = tmp_path / f"waveforms/mimic_{kind}"
    folder.mkdir(parents=True)
    array = np.random.default_rng(0).normal(size=shape)
    array[1] = np.nan
    for ending in ("train", "val"):
        np.save(folder / f"mimic_{kind}_{ending}.npy", array)
    (folder / f"mimic_{kind}_test.npy").write_bytes(
        (folder / f"mimic_{kind}_val.npy").read_bytes()[:999]
    )
    corpus, description = prepare(
        "pulseimpute", tmp_path, tmp_path / "data", config=f"mimic_{kind}"
    )
    np.testing.assert_allclose(
        corpus.windows["validation"][1].signal[0], array[2].ravel(), atol=1e-6
    )
    assert description["rejected"] == {"signals without a valid sample": 2}
    assert list(description["skipped"]) == [f"mimic_{kind}_test.npy"]


def test_a_table_that_a_spreadsheet_saved_reads_the_same(source):
    table, statements = source / "ptbxl_database.csv", (source / "scp_statements.csv").read_bytes()
    saved = pd.read_csv(table).rename(columns=str.upper).to_csv(sep=";").encode("utf-16")
    expected = ptbxl_table.rows(table.read_bytes(), statements, "official", 100)
    assert ptbxl_table.rows(saved, statements, "official", 100) == expected


@pytest.mark.parametrize(("protocol", "form"), [(4, np.asarray), (3, np.asfortranarray)])
def test_the_authors_pickled_array_is_read_without_unpickling(source, tmp_path, protocol, form):
    array = form(np.random.default_rng(0).normal(size=(40, 1000, 12)))
    for name in ("ptbxl_database.csv", "scp_statements.csv"):
        shutil.copy(source / name, tmp_path)
    (tmp_path / "ptbxl_ecg.npy").write_bytes(pickle.dumps(array, protocol))
    corpus, description = prepare("pulseimpute", tmp_path, tmp_path / "data", config="ptbxl")
    _, window = by_record(corpus)["records100/00000/00002_lr"]
    np.testing.assert_array_equal(window.signal, array[1].T.astype(np.float32))
    assert "without unpickling" in description["notes"][0]


def test_any_other_pickle_is_refused_and_not_run(source, tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    for name in ("ptbxl_database.csv", "scp_statements.csv"):
        shutil.copy(source / name, tmp_path)
    path, cut = tmp_path / "ptbxl_ecg.npy", pickle.dumps(np.ones((40, 1000, 12)), 4)[:9999]
    np.save(path, np.array([Touch()], object))
    for content in (path.read_bytes(), pickle.dumps(Touch()), cut):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"is a pickle.*convert it"):
            prepare("pulseimpute", tmp_path, tmp_path / "data", config="ptbxl")
    assert not (tmp_path / "ran").exists()
