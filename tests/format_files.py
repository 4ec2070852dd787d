"""Small files in the binary formats, written without our own writers."""

import hdf5storage
import numpy as np
import scipy.io

from jaxfill.io.edf.header import Header

RNG = np.random.default_rng(0)

COUNTS = RNG.integers(-3000, 3000, (3, 400))

MISSING = (np.arange(3) == 1)[:, None] & (np.abs(np.arange(400) - 200) < 10)


def write_brainvision(folder, data="a.eeg", orientation="MULTIPLEXED", count=3, counts=COUNTS):
    (folder / "a.vhdr").write_bytes(
        "Brain Vision Data Exchange Header File Version 1.0\r\n[Common "
        f"Infos]\r\nDataFile={data}\r\n"
        f"MarkerFile=a.vmrk\r\nDataFormat=BINARY\r\nDataOrientation={orientation}\r\n"
        f"NumberOfChannels={count}\r\nDataPoints=400\r\nSamplingInterval=10000\r\n[Binary "
        "Infos]\r\n"
        "BinaryFormat=INT_16\r\n[Channel "
        "Infos]\r\nCh1=C3,,0.5,µV\r\nCh2=Cz,,0.001,mV\r\nCh3=C4,,0.1\r\n"
        "[Comment]\r\nMüller's lab\r\n".encode("cp1252")
    )
    (folder / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        "Mk1=New Segment,,1,1,0\nMk2=Bad Interval,,11,5,3\n"
    )
    (counts.T if orientation == "MULTIPLEXED" else counts).astype("<i2").tofile(folder / "a.eeg")
    return folder / "a.vhdr"


def write_eeglab(folder, data, version="5", nested=True, events=2, types=None):
    def structures(rows):
        names = list(rows[0])
        return np.array([[tuple(row.values()) for row in rows]], [(name, object) for name in names])

    fields = {
        "setname": "one",
        "filename": "a.set",
        "nbchan": 3.0,
        "trials": 1.0,
        "pnts": 400.0,
        "srate": 100.0,
        "xmin": 0.0,
        "xmax": 3.99,
        "data": data,
        "icaweights": np.eye(3),
        "history": "pop_loadset()",
        "chanlocs": structures([{"labels": name} for name in ("C3", "Cz", "C4")]),
        "event": structures(
            [
                {"type": each, "latency": 51.0 + 50 * i, "rt": 0.3}
                for i, each in enumerate(types or ["go"] * events)
            ]
        )
        if events
        else np.zeros((0, 0)),
    }
    content = {"EEG": fields} if nested else fields
    if version == "5":
        scipy.io.savemat(folder / "a.set", content, appendmat=False)
    else:
        hdf5storage.savemat(
            str(folder / "a.set"), content, appendmat=False, store_python_metadata=False
        )
    COUNTS.T.astype("<f4").tofile(folder / "a.fdt")
    return folder / "a.set"


def header_of(path):
    with path.open("rb") as stream:
        return Header.read(stream)


def rewrite_header(path, signal=None, **fields):
    header = header_of(path)
    target = header.file if signal is None else header.signals[signal]
    target.update({name.replace("_", " "): value for name, value in fields.items()})
    path.write_bytes(header.to_bytes() + path.read_bytes()[header.size :])
