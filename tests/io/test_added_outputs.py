"""Every output holds the added channels, and a copy of a file keeps its samples."""

import json

import mne
import numpy as np
import pandas as pd
import pynwb
import pytest
import wfdb
from format_files import write_eeglab

import jaxfill
from jaxfill import cli
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording
from jaxfill.io.arrays import ArraySource
from jaxfill.io.positions import standard_places

NAMES = ["Fp1", "Fp2", "C3", "Cz", "C4", "P3", "P4"]
DATA = np.random.default_rng(0).normal(0, 2e-5, (len(NAMES), 400))


def write(path, names=NAMES):
    channels = tuple(Channel(name, "eeg", 100.0, 400, "V") for name in names)
    recording = Recording(channels, ArraySource(DATA[: len(names)]), (Event(1, 0, "go"),))
    jaxfill.repair(recording, method="linear").save(path)
    return path


def by_its_own_reader(path):
    """The last channel's name, and its samples in volts."""
    if path.suffix == ".hea":
        record = wfdb.rdrecord(path.with_suffix(""))
        return record.sig_name[-1], record.p_signal[:, -1] / 1e3
    if path.suffix == ".csv":
        column = pd.read_csv(path).iloc[:, -1]
        return column.name.removesuffix(" [uV]"), column.to_numpy() / 1e6
    if path.suffix == ".npz":
        return np.load(path)["ch_names"][-1], np.load(path)["data"][-1]
    if path.suffix == ".nwb":
        assert not pynwb.validate(path=path)
        with pynwb.NWBHDF5IO(path) as file:
            series = file.read().acquisition["ElectricalSeries"]
            return series.electrodes.to_dataframe()["label"].iloc[-1], series.data[:, -1]
    raw = mne.io.read_raw(path)
    return raw.ch_names[-1], raw.get_data()[-1]


@pytest.mark.parametrize(
    "suffix", [".edf", ".bdf", ".vhdr", ".set", ".fif", ".nwb", ".hea", ".npz", ".csv"]
)
def test_a_copy_gains_the_channels_and_loses_nothing(tmp_path, suffix):
    source, out = write(tmp_path / f"a{suffix}"), tmp_path / f"b{suffix}"
    result = jaxfill.repair(source, add=["Fz", "Pz"], method="neighbours")
    result.save(out)
    before, after = jaxfill.read(source), jaxfill.read(out)
    assert after.ch_names == [*NAMES, "Fz", "Pz"]
    np.testing.assert_array_equal(after.get_data()[:-2], before.get_data())
    assert set(before.events) <= set(after.events)
    np.testing.assert_allclose(after.channels[-1].position, standard_places()["Pz"], atol=1e-5)
    name, samples = by_its_own_reader(out)
    assert name == "Pz"
    np.testing.assert_allclose(samples, result.data[-1], atol=5e-9)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("transposed", [False, True])
def test_an_array_keeps_its_orientation(tmp_path, order, transposed):
    np.save(tmp_path / "a.npy", np.array(DATA.T if transposed else DATA, order=order))
    places = [standard_places()[name] for name in NAMES]
    result = jaxfill.repair(
        tmp_path / "a.npy", 100, positions=places, add={"new": (0, 0, 0.1)}, method="neighbours"
    )
    result.save(tmp_path / "b.npy")
    expected = result.data.T if transposed else result.data
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), expected)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_set_of_either_version_gains_a_row_of_chanlocs(tmp_path, version):
    source = write_eeglab(tmp_path, "a.fdt", version)
    result = jaxfill.repair(source, add="Oz", method="neighbours")
    result.save(tmp_path / "b.set")
    raw = mne.io.read_raw(tmp_path / "b.set")
    assert raw.ch_names == [*jaxfill.read(source).ch_names, "Oz"]
    np.testing.assert_allclose(raw.get_data(), result.data, rtol=1e-6)


def test_a_table_keeps_its_units_row_and_its_remarks(tmp_path):
    rows = [
        f"{at / 100};{a:.2f};{b:.2f};{'go' * (at == 5)}"
        for at, (a, b) in enumerate(1e6 * DATA[:2].T)
    ]
    lines = ["time;C3;C4;note", "s;uV;uV;", *rows]
    (tmp_path / "a.csv").write_text("\r\n".join(lines), newline="")
    jaxfill.repair(tmp_path / "a.csv", add="Cz", method="neighbours").save(tmp_path / "b.csv")
    kept, new = zip(
        *(line.rsplit(";", 1) for line in (tmp_path / "b.csv").read_text().splitlines()),
        strict=True,
    )
    assert (list(kept), new[:2]) == (lines, ("Cz", "uV"))
    assert np.corrcoef(np.array(new[2:], float), DATA[:2].sum(axis=0))[0, 1] > 0.99


def test_an_added_title_has_the_table_s_encoding_or_is_refused(tmp_path):
    rows = [f"{at / 100},{1e6 * a:.2f},{1e6 * b:.2f}" for at, (a, b) in enumerate(DATA[:2].T)]
    source = tmp_path / "a.csv"
    source.write_text("\n".join(["time,C3 [µV],C4 [µV]", *rows]), encoding="cp1252")

    def add(name, out):
        jaxfill.repair(source, add={name: (0, 0, 0.1)}, method="neighbours").save(tmp_path / out)

    add("Mäß", "b.csv")
    assert "C4 [µV],Mäß [µV]\n" in (tmp_path / "b.csv").read_text(encoding="cp1252")
    with pytest.raises(jaxfill.InputError, match="cannot hold the name 'Ж'"):
        add("Ж", "c.csv")
    assert not (tmp_path / "c.csv").exists()


def test_a_study_comes_to_one_montage_with_true_sidecars(tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    for who, names in {"a": NAMES, "b": NAMES[:-1]}.items():
        (folder := study / f"sub-{who}/eeg").mkdir(parents=True)
        write(folder / f"sub-{who}_task-x_eeg.edf", names)
        (folder / f"sub-{who}_task-x_eeg.json").write_text(f'{{"EEGChannelCount": {len(names)}}}')
        tables = {
            "task-x_channels": pd.DataFrame({"name": names, "type": "EEG", "units": "uV"}),
            "electrodes": pd.DataFrame(
                [(n, *1000 * standard_places()[n]) for n in names], columns=["name", *"xyz"]
            ),
        }
        for ending, frame in tables.items():
            frame.to_csv(folder / f"sub-{who}_{ending}.tsv", sep="\t", index=False)
    (study / "dataset_description.json").write_text("{}")
    command = ["repair", str(study), f"--out={out}", "--method=neighbours", "--bads=P4"]
    assert cli.main([*command, "--add=P4,Fz"]) == 0
    raws = [mne.io.read_raw(path, preload=True) for path in sorted(out.rglob("*.edf"))]
    assert mne.concatenate_raws(raws).ch_names == [*NAMES, "Fz"]
    stem = out / "sub-b/eeg/sub-b_task-x_desc-repaired"
    assert json.loads(stem.with_name(f"{stem.name}_eeg.json").read_text())["EEGChannelCount"] == 8
    row = pd.read_csv(f"{stem}_channels.tsv", sep="\t").iloc[-1]
    assert list(row[["name", "type", "units", "status"]]) == ["Fz", "EEG", "uV", "good"]
    assert row["status_description"].startswith("added by jaxfill")
    places = pd.read_csv(out / "sub-b/eeg/sub-b_electrodes.tsv", sep="\t", index_col="name")
    np.testing.assert_allclose(places.loc["Fz"], 1000 * standard_places()["Fz"], atol=1e-3)

    assert cli.main([*command, "--add=P4,Oz"]) == 1  # the outputs are of other settings
    assert cli.main([*command, "--add=P4,Oz", "--overwrite"]) == 0
    assert "Fz" not in (out / "sub-b/eeg/sub-b_electrodes.tsv").read_text()
