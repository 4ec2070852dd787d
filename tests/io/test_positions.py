import numpy as np
import pytest

from jaxfill import InputError
from jaxfill.core import kinds
from jaxfill.io.arrays import from_array
from jaxfill.io.bids import read as bids
from jaxfill.io.positions import standard_places, with_positions, with_standard_positions


def named(*names):
    return kinds.infer(from_array(np.zeros((len(names), 100)), 100.0, names))


def places(recording):
    return [channel.position for channel in recording.channels]


def test_names_resolve_as_people_write_them():
    found = places(with_standard_positions(named("Fc5.", "EEG FP1-REF", "T3", "Fp1-F7", "EOG")))
    np.testing.assert_allclose(found[:3], [standard_places()[n] for n in ("FC5", "Fp1", "T7")])
    assert found[3:] == [None, None]


def test_a_numbered_cap_is_not_taken_for_the_standard():
    recording = named(*(f"{bundle}{number}" for bundle in "ABCD" for number in range(1, 33)))
    assert not any(places(with_standard_positions(recording)))
    assert all(places(with_positions(recording, "biosemi128")))


@pytest.mark.parametrize("montage", ["standard_1020", "easycap-M1"])
def test_a_montage_is_taken_by_name(montage):
    left, right = places(with_positions(named("c3.", "EEG C4"), montage))
    assert -0.09 < left[0] < -0.04
    assert 0.04 < right[0] < 0.09


TABLE = "name\tx\ty\tz\nG2\t0.02\t0\t0.05\nG1\t-0.01\t0\t0.05\nG3\tn/a\tn/a\tn/a\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.encode("utf-16"),
        TABLE.replace("\t", ",").replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        ("Größe\n" + TABLE.replace("\t", ";").replace(".", ",")).encode("cp1252"),
        b"Z,Y,X,Label,size\n0.05,0,0.02,G2,4\n0.05,0,-0.01,G1,4\n",
    ],
)
def test_positions_are_read_from_a_table_however_it_was_saved(tmp_path, content):
    path = tmp_path / "electrodes.TSV"
    path.write_bytes(content)
    found = places(with_positions(named("G1", "G2", "G3"), path))
    assert found == [(-0.01, 0, 0.05), (0.02, 0, 0.05), None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "column titles"),
        (TABLE.replace("0.02", "left"), "line 2 has 'left'"),
        (TABLE.replace("G1", "G2"), "line 3 names 'G2' a second time"),
    ],
)
def test_a_faulty_table_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "electrodes.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        with_positions(named("G1"), tmp_path / "electrodes.tsv")


@pytest.mark.parametrize(
    ("system", "nose", "left"),
    [("CapTrak", "0\t0.09", "-0.08\t0"), ("CTF", "0.09\t0", "0\t0.08")],
)
def test_a_bids_head_faces_forward_in_either_frame(tmp_path, system, nose, left):
    (tmp_path / "dataset_description.json").write_text("{}")
    folder = tmp_path / "sub-1/eeg"
    folder.mkdir(parents=True)
    table = f"name\tx\ty\tz\nE1\t{nose}\t0\nE2\t{left}\t0\n"
    (folder / "sub-1_electrodes.tsv").write_text(table)
    (folder / "sub-1_coordsystem.json").write_text(f'{{"EEGCoordinateSystem": "{system}"}}')
    recording = bids.with_sidecars(named("E1", "E2"), folder / "sub-1_task-a_eeg.edf")
    assert places(recording) == [(0, 0.09, 0), (-0.08, 0, 0)]
