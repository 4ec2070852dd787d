import jax
import numpy as np

from jaxfill.core.corpus import Layout, Participant, label_row
from jaxfill.models.batch import Batch
from jaxfill.models.network import Network

CLASSES = ["form:A", "form:B", "rhythm:C"]
LAYOUT = Layout("ecg", 100.0, 250, "own", (Participant("everybody", ("I",), (None,)),))


def test_a_group_without_any_label_is_unknown_and_not_negative():
    assert label_row(CLASSES, ["patient:1", "form:B"]).tolist() == [0, 1, -1]
    assert label_row(CLASSES, ["rhythm:D"]).tolist() == [-1, -1, 0]


def test_chances_depend_on_neither_batch_nor_unit_and_unknown_labels_teach_nothing():
    network = Network(
        {"name": "xresnet", "classes": ",".join(CLASSES), "stages": (1, 1), "width": 8}, LAYOUT
    )
    weights = jax.jit(network.init)(jax.random.key(0))
    signal = np.random.default_rng(0).normal(size=(3, 1, 250)).astype(np.float32)
    signal[2] = 1024 * signal[0]
    batch = Batch(
        signal,
        np.zeros(signal.shape, bool),
        np.zeros(3, int),
        np.zeros((3, 1, 3)),
        np.tile([0, 1, -1], (3, 1)),
    )

    def loss(own):
        return network.recipe.loss(network.bind(own), batch, batch.missing, None)[
            0
        ], network.impute(own, batch)

    slopes, outputs = jax.jit(jax.grad(loss, has_aux=True))(weights)
    np.testing.assert_allclose(outputs["chances"][2], outputs["chances"][0], rtol=1e-4)
    assert np.sign(slopes["output.bias"]).tolist() == [1, -1, 0]
