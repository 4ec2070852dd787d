"""Damages files at random, and checks that each gives a result or an `InputError`.

    python tests/fuzz.py FOLDER CASES [SEED [PATTERN]]

It works in the empty FOLDER, and leaves a copy of each input that fails there. PATTERN is a regular
expression that picks targets by their file's name.
"""

import json
import re
import resource
import shutil
import signal
import sys
import traceback
import warnings
from pathlib import Path

import mne
import numpy as np

import jaxfill
from jaxfill.engine.write.result import repaired_of
from jaxfill.io import electrode_table, exported, formats, guards, patterns
from jaxfill.io.bids import write as bids_write

SECONDS, BYTES = 30, 3 << 30
NAMES = ["Fz", "Cz", "Pz", "C3", "ECG"]
NUMBERS = [b"0", b"-1", b"1", b"nan", b"inf", b"1e308", b"1e-300", b"99999999", b"9" * 20, b""]
OTHERS = [b"null", b"[]", b"{}", b'""', b"true", b"-1", b"[[1]]", b'"x"']
SLIPS = (ArithmeticError, AttributeError, LookupError, NameError, TypeError)


class TooSlow(BaseException):
    """Not an `Exception`, which a reader would take for a damaged file."""


def repair_and_save(path):
    recording = jaxfill.read(path, 100 if path.suffix == ".npy" else None)
    if max(channel.n_samples for channel in recording.channels) > 100_000:
        recording.source.read([0], 0, 1000)
        return
    result = jaxfill.repair(recording, method="linear", max_gap=np.inf)
    json.dumps(result.summary, allow_nan=False)
    result.save(path.with_name(f"out{formats.suffix_of(path)}"))
    if path.name.startswith("sub-"):
        out = path.parent / "derivative"
        bids_write.description(path.parent, out, [])
        bids_write.sidecars(path.parent, path, out / path.name, repaired_of(result))


def is_a_bug_in_disguise(error):
    """Whether a slip of our own code was taken for a library's complaint about the file."""
    while error.__cause__:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        error = error.__cause__
        if frames and frames[-1].f_code is guards.library.__wrapped__.__code__:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if isinstance(error, SLIPS) and frame.f_globals["__name__"].startswith("jaxfill"):
                return True
    return False


def targets(folder):
    """The file to open, in a folder of its own, and the function that opens it."""
    data = np.random.default_rng(0).normal(0, 2e-5, (len(NAMES), 300))
    data[1, 100:130] = 0
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 100, "eeg"))
    raw.set_annotations(mne.Annotations([1.5, 2], [0.5, 0.1], ["go", "BAD"], ch_names=[[], ["Pz"]]))
    kept = jaxfill.repair(raw, method="linear", detect="marked")

    def new(name):
        (own := folder / f"good_{name.replace('.', '_')}").mkdir()
        return own / name

    for suffix in set(formats.FORMATS) - {".fif.gz", ".tsv"}:
        kept.save(path := new(f"in{suffix}"))
        yield path, repair_and_save

    kept.save(path := new("sub-1_task-a_eeg.edf"))
    rows = [f"{name}\t0.0{i}\t0.05\t0.07" for i, name in enumerate(NAMES)]
    places = "\n".join(["name\tx\ty\tz", *rows])
    for name, text in {
        "dataset_description.json": '{"Name": "a", "BIDSVersion": "1.9.0"}',
        "sub-1_task-a_channels.tsv": "name\ttype\tunits\tstatus\nFz\tEEG\tuV\tbad\nCz\tEEG\tV\tx",
        "sub-1_task-a_events.tsv": (
            "onset\tduration\ttrial_type\tchannel\n1.0\t0.5\tBAD\tCz,C3\n2\tn/a\tstop\tn/a"
        ),
        "sub-1_task-a_events.json": (
            '{"channel": {"Delimiter": ","}, "trial_type": {"Levels": {"stop": "the end"}}}'
        ),
        "sub-1_task-a_eeg.json": '{"EEGReference": "Pz", "SamplingFrequency": 100}',
        "sub-1_electrodes.tsv": places,
        "sub-1_coordsystem.json": '{"EEGCoordinateUnits": "m", "EEGCoordinateSystem": "CapTrak"}',
    }.items():
        path.with_name(name).write_text(text)
    yield path, repair_and_save

    (path := new("places.tsv")).write_text(places)
    yield path, electrode_table.read
    (path := new("patterns.csv")).write_text('"(1, 250)","(0, 30)","(1.0, 20)"\n"(0, 300)"\n')
    yield path, patterns.read
    path = new("model.json")
    shutil.copytree(
        Path(__file__).parent / "stored/1/exports/m_cnnae", path.parent, dirs_exist_ok=True
    )
    yield path, lambda path: (exported.read(path.parent), jaxfill.load(path.parent))


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        # Headers come first, and decide the most.
        at = int(len(content) * rng.random() ** 3)
        numbers = list(re.finditer(rb"-?\d+\.?\d*", content[:3000]))
        values = list(re.finditer(rb'(?<=": )("[^"]*"|\[[^][]*\]|[\w.-]+)', content))
        lines = content.splitlines(keepends=True)
        way = rng.integers(8)
        if way < 3 and numbers:
            start, stop = numbers[int(len(numbers) * rng.random() ** 2)].span()
            new = NUMBERS[rng.integers(len(NUMBERS))]
            # In a header of fixed widths, the rest must stay in its place.
            content[start : stop if way else start + max(len(new), stop - start)] = (
                new if way else new.ljust(stop - start)
            )
        elif way == 3:
            del content[at:]
        elif way == 4 and values:
            content[slice(*values[rng.integers(len(values))].span())] = rng.choice(OTHERS)
        elif way == 5 and lines:
            which = int(len(lines) * rng.random() ** 3)
            lines[which] *= rng.choice([0, 2])
            content = bytearray(b"".join(lines))
        else:
            size = int(rng.choice([1, 2, 4, 16]))
            content[at : at + size] = rng.choice([rng.bytes(size), b"\xff" * size, b" " * size])
    return bytes(content)


def too_slow(*_):
    raise TooSlow


def main(folder, cases, seed=0, pattern=""):
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, too_slow)
    everything, counts = sorted(targets(folder)), {"read": 0, "refused": 0, "failed": 0}
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    for index, (good, opener) in enumerate(everything):
        for case in range(cases if re.search(pattern, good.name) else 0):
            rng, own = np.random.default_rng([seed, index, case]), folder / f"{good.name}_{case}"
            shutil.copytree(good.parent, own)
            victim = rng.choice([own / good.name, *sorted(own.iterdir())])
            victim.write_bytes(damaged(victim.read_bytes(), rng))
            signal.alarm(SECONDS)
            try:
                opener(own / good.name)
                counts["read"] += 1
            except (Exception, TooSlow) as error:
                if not isinstance(error, jaxfill.InputError) or is_a_bug_in_disguise(error):
                    counts["failed"] += 1
                    print(f"{victim}\n{traceback.format_exc(limit=-2)}", file=sys.stderr)
                    continue
                counts["refused"] += 1
            finally:
                signal.alarm(0)
            shutil.rmtree(own)
    print(json.dumps(counts))
    return counts["failed"] > 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *map(int, sys.argv[2:4]), *sys.argv[4:]))
