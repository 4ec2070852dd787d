"""A writer of XDF 1.0, for small files."""

import struct

import numpy as np

BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
FORMATS = {"float32": "float32", "float64": "double64", "int16": "int16", "int32": "int32"}


def number(value):
    return struct.pack("<BB", 1, value) if value < 256 else struct.pack("<BI", 4, value)


def chunk(tag, content):
    return number(len(content) + 2) + struct.pack("<H", tag) + content


def stream(name, kind, rate, stamps, rows, channels=(), offset=0.0):
    """`rows` is (time, channel), or texts. A channel is a label, a type and a unit.

    A stamp of NaN is left for the reader to deduce. `offset` leads to the recorder's clock.
    """
    is_text = isinstance(rows, list)
    entries = "".join(
        f"<channel><label>{label}</label><type>{own}</type><unit>{unit}</unit></channel>"
        for label, own, unit in channels
    )
    header = (
        f"<?xml version='1.0'?><info><name>{name}</name><type>{kind}</type>"
        f"<channel_count>{1 if is_text else rows.shape[1]}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate>"
        f"<channel_format>{'string' if is_text else FORMATS[rows.dtype.name]}</channel_format>"
        f"<desc><channels>{entries}</channels></desc></info>"
    )
    samples = [
        (b"\0" if np.isnan(stamp) else struct.pack("<Bd", 8, stamp - offset))
        + (number(len(row.encode())) + row.encode() if is_text else row.tobytes())
        for stamp, row in zip(stamps, rows, strict=True)
    ]
    return header.encode(), samples, offset


def write_xdf(path, *streams):
    content = [b"XDF:", chunk(1, b"<?xml version='1.0'?><info><version>1.0</version></info>")]
    for index, (header, samples, offset) in enumerate(streams, 1):
        key = struct.pack("<I", index)
        content += [chunk(2, key + header), chunk(4, key + struct.pack("<dd", 0, offset))]
        for start in range(0, len(samples), 100):
            part = samples[start : start + 100]
            content += [chunk(3, key + number(len(part)) + b"".join(part)), chunk(5, BOUNDARY)]
        footer = f"<info><sample_count>{len(samples)}</sample_count></info>"
        content.append(chunk(6, key + footer.encode()))
    path.write_bytes(b"".join(content))
    return path
