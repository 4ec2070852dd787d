import numpy as np
import pytest

from jaxfill.io.arrays import from_array
from jaxfill.io.positions import standard_places, with_positions, with_standard_positions


def named(*names):
    return from_array(np.zeros((len(names), 100)), 100.0, names)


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


def test_positions_are_read_from_a_file(tmp_path):
    path = tmp_path / "electrodes.tsv"
    path.write_text("name\tx\ty\tz\nG2\t0.02\t0\t0.05\nG1\t0.01\t0\t0.05\n")
    assert places(with_positions(named("G1", "G2", "G3"), path)) == [
        (0.01, 0, 0.05),
        (0.02, 0, 0.05),
        None,
    ]
