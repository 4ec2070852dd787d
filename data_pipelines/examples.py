"""The TFDS example that every data set holds, and TFDS without its cloud bucket."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils
from tensorflow_datasets.proto import tf_example_pb2

from jaxfill.core.corpus import Participant, Window


@functools.cache
def features() -> tfds.features.FeaturesDict:
    return tfds.features.FeaturesDict(
        {
            "signal": tfds.features.Tensor(shape=(None, None), dtype=np.float32, encoding="bytes"),
            "good": tfds.features.Tensor(shape=(None,), dtype=np.bool_),
            "coordinates": tfds.features.Tensor(shape=(None, 3), dtype=np.float32),
            "participant": tfds.features.Text(),
            "recording": tfds.features.Text(),
            "start": tfds.features.Tensor(shape=(), dtype=np.float64, encoding="bytes"),
            "labels": tfds.features.Sequence(tfds.features.Text()),
        }
    )


def as_example(window: Window, participant: Participant) -> dict[str, Any]:
    return {
        "signal": np.ascontiguousarray(window.signal, np.float32),
        "good": np.asarray(window.good, bool),
        "coordinates": participant.coordinates,
        "participant": participant.name,
        "recording": window.recording,
        "start": np.array(window.start, np.float64),
        "labels": list(window.labels),
    }


def as_window(record: bytes) -> Window:
    """The signal is a view of the stored bytes, so a channel costs nothing until it is used.

    TFDS's own decoder takes longer than the record's decompression.
    """
    fields = tf_example_pb2.Example.FromString(record).features.feature

    def texts(name: str) -> Any:
        return fields[name].bytes_list.value

    signal = np.frombuffer(texts("signal/value")[0], np.float32)
    return Window(
        signal.reshape(fields["signal/shape"].int64_list.value[:]),
        np.array(fields["good"].int64_list.value[:], bool),
        texts("recording")[0].decode(),
        np.frombuffer(texts("start")[0], np.float64).item(),
        tuple(label.decode() for label in texts("labels")),
    )


@contextlib.contextmanager
def without_cloud() -> Iterator[None]:
    """TFDS would look for each data set in its own bucket, and has no public switch for that."""
    before, gcs_utils._is_gcs_disabled = gcs_utils._is_gcs_disabled, True
    try:
        yield
    finally:
        gcs_utils._is_gcs_disabled = before
