"""Small files in the vendors' formats, built from their layouts. Each holds `COUNTS`."""

import struct
from datetime import UTC, datetime

import numpy as np
import scipy.io

RATE, NAMES = 200, ["FZ", "CZ", "C3", "C4"]
COUNTS = np.random.default_rng(0).normal(0, 12, (4, 1024)).cumsum(axis=1).round()
COUNTS[1, 300:360] = 0
EVENT = 400  # the sample of the one event


def placed(size, *fields):
    content = bytearray(size)
    for offset, layout, *values in fields:
        struct.pack_into(layout, content, offset, *values)
    return bytes(content)


def egi(folder):
    header = struct.pack(
        ">i6hi5hih4s", 4, 2020, 1, 2, 3, 4, 5, 0, RATE, 4, 1, 0, 0, 1024, 1, b"stim"
    )
    rows = np.vstack([COUNTS, np.arange(1024) == EVENT])
    (folder / "egi.raw").write_bytes(header + rows.T.astype(">f4").tobytes())
    return folder / "egi.raw"


def mff(folder):
    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    block = BinWriter(RATE)
    block.add_block(np.tile(COUNTS, (9, 1))[:33].astype(np.float32))
    writer = Writer(str(folder / "net.mff"))
    writer.addxml("fileInfo", recordTime=datetime(2020, 1, 2, 3, 4, 5, 6000, tzinfo=UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(block)
    writer.write()
    return folder / "net.mff"


def neuroscan(folder, dtype="<i2", stated=1024):
    samples, start = COUNTS.T.astype(dtype).tobytes(), 900 + 75 * 4
    header = placed(
        900,
        (0, "12s", b"Version 3.0"),
        (370, "<H", 4),
        (376, "<H", RATE),
        (864, "<i", stated),
        (886, "<i", start + len(samples)),
    )
    channels = [
        placed(
            75, (0, "10s", name.encode()), (19, "<2f", i, i % 2), (59, "<f", 204.8), (71, "<f", 1)
        )
        for i, name in enumerate(NAMES)
    ]
    place = start + (EVENT + 1) * len(samples) // 1024
    events = struct.pack("<BllHBBl", 1, 8, 0, 7, 0, 0, place)
    (folder / "scan.cnt").write_bytes(header + b"".join(channels) + samples + events)
    return folder / "scan.cnt"


def nicolet(folder):
    (folder / "nic.head").write_text(
        f"start_ts=2020-01-02 03:04:05.000\nnum_samples=1024\nsample_freq={RATE}\n"
        f"conversion_factor=1.0\nnum_channels=4\nelec_names=[{','.join(NAMES)}]\n"
    )
    COUNTS.T.astype("<i2").tofile(folder / "nic.data")
    return folder / "nic.data"


def nihon_kohden(folder):
    """Its blocks last whole tenths of a second, and a count is 0.098 µV."""
    version, block = b"EEG-1100A V01.00", 0x17FE
    header = placed(
        block + 39 + 40,
        (0, "16s", version),
        (0x81, "16s", version),
        (0x91, "<BI", 1, 0x400),
        (0x400 + 17, "<BI", 1, block),
        (block, "B", 1),
        (block + 26, "<HI", RATE, 50),
        (block + 38, "B", 4),
        *((block + 39 + 10 * i, "B", code) for i, code in enumerate((16, 17, 4, 5))),
    )
    rows = np.vstack([COUNTS, np.zeros(1024)])[:, :1000] + 32768
    (folder / "NK.EEG").write_bytes(header + rows.T.astype("<u2").tobytes())
    return folder / "NK.EEG"


def persyst(folder):
    channels = "".join(f"{name}={i}\n" for i, name in enumerate(NAMES, 1))
    (folder / "per.lay").write_text(
        f"[FileInfo]\nFile=per.dat\nFileType=Interleaved\nSamplingRate={RATE}\nHeaderLength=0\n"
        f"Calibration=1\nWaveformCount=4\nDataType=0\n[ChannelMap]\n{channels}[Patient]\nSex=m\n"
        "Hand=r\nBirthDate=01/01/90\nTestDate=01/01/2020\nTestTime=10:00:00\n"
        f"[Comments]\n{EVENT / RATE},0,0,100,go\n"
    )
    COUNTS.T.astype("<i2").tofile(folder / "per.dat")
    return folder / "per.lay"


def nedf(folder):
    """Neuroelectrics' blocks hold five samples. A count is 0.048 µV."""
    names = "".join(f"<Channel{n}>{name}</Channel{n}>" for n, name in enumerate(NAMES, 1))
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion><NumberOfChannelsOfAccelerometer>3"
        "</NumberOfChannelsOfAccelerometer><EEGSettings><TotalNumberOfChannels>4"
        f"</TotalNumberOfChannels><EEGSamplingRate>{RATE}</EEGSamplingRate><NumberOfRecordsOfEEG>"
        f"1020</NumberOfRecordsOfEEG><EEGMontage>{names}</EEGMontage></EEGSettings></nedf>"
    )
    rows = [
        b"".join(int(count).to_bytes(3, signed=True) for count in row) + bytes(4)
        for row in COUNTS.T[:1020]
    ]
    rows[::5] = [bytes(6) + row for row in rows[::5]]
    (folder / "star.nedf").write_bytes(header.encode().ljust(10240, b"\0") + b"".join(rows))
    return folder / "star.nedf"


def gdf(folder):
    """Version 1.25, in one record."""
    header = struct.pack(
        "<8s160x16sq44xq3I", b"GDF 1.25", b"2020010203040500", 256 * 5, 1, 1024, RATE, 4
    )
    header += b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 320 + b"uV      " * 4
    header += struct.pack("<8d8q", *[-32768] * 4, *[32767] * 4, *[-32768] * 4, *[32767] * 4)
    header += b" " * 320 + struct.pack("<8i128x", *[1024] * 4, *[3] * 4)
    events = struct.pack("<BHxIIH", 1, RATE, 1, EVENT + 1, 769)
    (folder / "bci.gdf").write_bytes(header + COUNTS.astype("<i2").tobytes() + events)
    return folder / "bci.gdf"


def fieldtrip_structure(trials, first=0.0, **more):
    cells, times = np.empty((2, 1, len(trials)), object)
    for index, trial in enumerate(trials):
        cells[0, index], times[0, index] = trial, first + np.arange(trial.shape[1])[None] / RATE
    return {"label": np.array(NAMES, object)[:, None], "trial": cells, "time": times, **more}


def fieldtrip(folder):
    scipy.io.savemat(folder / "trip.mat", {"cleaned": fieldtrip_structure([COUNTS])})
    return folder / "trip.mat"


def neuralynx(folder, lost=0):
    """`lost` samples pass between its two records."""
    (session := folder / "lynx").mkdir()
    first, step = 10**9, 10**6 // RATE
    channels = [(f"LA{i}", RATE, row) for i, row in enumerate(COUNTS, 1)]
    for index, (name, rate, row) in enumerate(
        [*channels, ("mic", 800, COUNTS[0]), ("off", RATE, [])]
    ):
        header = (
            "######## Neuralynx Data File Header\r\n-FileType NCS\r\n-FileVersion 3.4\r\n"
            "-RecordSize 1044\r\n-TimeCreated 2020/01/02 03:04:05\r\n"
            "-TimeClosed 2020/01/02 03:05:05\r\n"
            '-ApplicationName Cheetah "6.3.2"\r\n-AcquisitionSystem AcqSystem1 DigitalLynxSX\r\n'
            f"-SamplingFrequency {rate}\r\n-ADMaxValue 32767\r\n-ADBitVolts 0.000001\r\n"
            f"-AcqEntName {name}\r\n-NumADChannels 1\r\n-ADChannel {index}\r\n-InputRange 32767\r\n"
            "-InputInverted True\r\n-DSPLowCutFilterEnabled False\r\n"
            "-DSPHighCutFilterEnabled False\r\n"
        )
        records = [
            struct.pack("<Q3I", first + i * (512 + lost) * 10**6 // rate, index, rate, 512)
            + (-part).astype("<i2").tobytes()
            for i, part in enumerate(np.reshape(row, (-1, 512)))
        ]
        (session / f"{name}.ncs").write_bytes(
            header.encode().ljust(16384, b"\0") + b"".join(records)
        )
    event = placed(184, (6, "<Q", first + EVENT * step), (56, "128s", b"go"))
    (session / "Events.nev").write_bytes(bytes(16384) + event)
    return session
