import jax
import numpy as np
import pytest

from jaxfill import InputError
from jaxfill.core import spans
from jaxfill.io import patterns
from jaxfill.training import masks


def draws(draw, missing, count=200):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.vmap(draw, (0, None))(keys, missing))


def test_a_share_of_the_recorded_electrodes_is_hidden_whole():
    missing = np.broadcast_to(np.arange(126)[:, None] >= 100, (126, 8))
    hidden = draws(masks.electrodes(), missing)
    assert (hidden.any(axis=2) == hidden.all(axis=2)).all()
    assert set(hidden[..., 0].sum(axis=1)) == {5, 6, 7, 8, 9, 10}
    assert hidden.any(axis=(0, 2)).tolist() == [True] * 100 + [False] * 26


def test_partial_losses_are_single_spans():
    hidden = draws(masks.electrodes(least=1, most=1, partial=1), np.zeros((2, 100), bool))
    assert (np.diff(hidden.astype(int), prepend=0) == 1).sum(axis=2).max() == 1
    assert 0.3 < hidden.mean() < 0.37


def test_transient_loss_takes_aligned_blocks_of_each_lead():
    hidden = draws(masks.transient(), np.zeros((2, 1000), bool)).reshape(200, 2, 200, 5)
    assert (hidden.any(axis=3) == hidden.all(axis=3)).all()
    assert hidden.mean() == pytest.approx(0.3, abs=0.01)
    assert (hidden[:, 0] & hidden[:, 1]).mean() == pytest.approx(0.09, abs=0.01)


def test_extended_loss_is_one_gap_anywhere():
    hidden = draws(masks.extended(), np.zeros((1, 20), bool))[:, 0]
    assert {tuple(spans.find(row).ravel()) for row in hidden} == {(s, s + 6) for s in range(15)}


def test_patterns_are_drawn_whole_or_in_part(tmp_path):
    path = tmp_path / "gaps.csv"
    path.write_bytes(b'"(0.0, 2)","(1.0, 0)","(0.0, 1)","(1.0, 3)"\r\n"(1, 4)","(0, 2)"\r\n')

    def drawn(length):
        hidden = draws(masks.patterns(path=str(path)), np.zeros((1, length), bool))[:, 0]
        return {"".join("01"[int(flag)] for flag in row) for row in hidden}

    assert drawn(6) == {"111000", "000011"}
    assert drawn(5) == {"11100", "11000", "00001", "00011"}
    assert drawn(8) == {"11100011", "00001100"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"(1, 4)","(2, 5)"', "Line 1 .* not a run"),
        ('"(1, 4)"\n"(1, 5)"', "4 to 5"),
        ('"(1, 99999999999999999999)"', "Line 1 .* claims over"),
        ("", "no row"),
    ],
)
def test_a_wrong_file_of_patterns_is_refused(tmp_path, text, message):
    (tmp_path / "gaps.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        masks.patterns(path=str(tmp_path / "gaps.csv"))


def test_the_wearable_patterns_have_their_known_share(data_dir):
    folder = data_dir / "pulseimpute/missingness_patterns"
    for name, count, share in (("ppg_train", 340, 0.232), ("ecg_val", 10_220, 0.271)):
        rows = patterns.read(next(folder.rglob(f"missing_{name}.csv")))
        assert (len(rows), rows[0].length) == (count, 30_000)
        assert np.mean([spans.total(row.gaps) for row in rows]) / 30_000 == pytest.approx(
            share, abs=6e-4
        )
