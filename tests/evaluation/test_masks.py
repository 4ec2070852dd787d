import jax
import numpy as np

from jaxfill.evaluation import masks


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
