"""Repair every recording in a folder. A log for each lets runs resume and share the work."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxfill import io
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.engine import inputs
from jaxfill.engine.api import repair
from jaxfill.io import atomic, folders, formats, guards
from jaxfill.io.bids import read as bids
from jaxfill.io.bids import write as bids_write

LOG_VERSION = 1
LOGS = "logs"

_MOST_HISTORIES = 2

Log = dict[str, Any]


@dataclass(frozen=True)
class Study:
    source: Path
    out: Path
    options: Mapping[str, Any]  # for `repair`
    settings: Mapping[str, Any]  # the same as plain data, by which a resumed run is recognised
    overwrite: bool = False
    masks: bool = False
    reports: bool = False

    @property
    def is_bids(self) -> bool:
        return (self.source / bids.DESCRIPTION).exists()

    def recordings(self) -> list[Path]:
        source, out = self.source.resolve(), self.out.resolve()
        if source.is_relative_to(out):
            raise InputError(
                f"The output {self.out} holds the input, which is never changed. Choose another "
                "folder."
            )
        found = [
            name
            for name in folders.recordings(self.source)
            if not (source / name).is_relative_to(out)
        ]
        atomic.make_folder(self.out / LOGS)
        if self.is_bids:
            bids_write.describe(
                self.source, self.out, ["/logs", "/summary.tsv", "*_masks.npz", "*.html"]
            )
        return found

    def run(self, names: list[Path], share: slice) -> Iterator[tuple[Log, bool]]:
        """The log of each of this share of `names`, and whether an earlier run had done it."""
        for name in names[share]:
            output, path = self._output(name, names), self._log_path(name)
            stamp = guards.stamp(self.source / name)
            log: Log = {
                "format_version": LOG_VERSION,
                "input": name.as_posix(),
                "output": output.relative_to(self.out).as_posix(),
                "settings": {**self.settings, "masks": self.masks, "reports": self.reports},
                "stamp": stamp and list(stamp),
            }
            old = _read_log(path)
            is_whole = "summary" in old and output.exists()
            if is_whole and not self.overwrite:
                is_same = all(old.get(key) == value for key, value in log.items())
                error = (
                    "its output is of other settings or of another input. Replace it with "
                    "--overwrite."
                )
                yield (old, True) if is_same else (log | {"error": error}, False)
                continue
            try:
                # What a run that was cut short has left is ours to replace. Another's file is not.
                if output.exists() and not (old or self.overwrite):
                    atomic.check_target(output, overwrite=False)
                atomic.make_folder(path.parent)
                atomic.write_text(path, json.dumps(log))
                log["summary"] = self._repair(name, output, names)
            except Exception as error:  # one file must not stop a study
                log["error"] = str(error) if isinstance(error, InputError) else repr(error)
            if path.exists():
                atomic.write_text(path, json.dumps(log))
            yield log, False

    def logs(self, names: list[Path]) -> list[Log]:
        return [_read_log(self._log_path(name)) or {"input": name.as_posix()} for name in names]

    def _log_path(self, name: Path) -> Path:
        return self.out / LOGS / name.with_name(f"{name.name}.json")

    def _output(self, name: Path, names: list[Path]) -> Path:
        if formats.suffix_of(name) not in formats.FORMATS:
            taken = name.with_suffix(".fif") in names
            name = name.with_name(f"{name.name}.fif") if taken else name.with_suffix(".fif")
        return self.out / (name.with_name(bids_write.derived_name(name)) if self.is_bids else name)

    def _repair(self, name: Path, output: Path, names: list[Path]) -> dict[str, Any]:
        recording = io.read(self.source / name, self.options.get("sfreq"))
        atomic.make_folder(output.parent)
        io.check_output(output, recording, True, self.masks)
        history = self.options.get("history") or (
            self._other_runs(name, recording, names) if self.is_bids else None
        )
        result = repair(recording, **{**self.options, "history": history})
        notes = result.save(output, overwrite=True, masks=self.masks)
        if self.reports:
            result.report(output.with_suffix(".html"), overwrite=True)
        if self.is_bids:
            bids_write.write_sidecars(self.source, self.source / name, output, result.summary)
        return result.summary | {"notes": [*result.summary["notes"], *notes]}

    def _other_runs(self, name: Path, recording: Recording, names: list[Path]) -> list[Recording]:
        """The person's nearest, first of the same session, where they have the same sensors."""
        who, found = bids.entities(name)["sub"], []
        theirs = [
            other
            for other in names
            if bids.entities(other)["sub"] == who and bids.modality(other) == bids.modality(name)
        ]
        at = theirs.index(name)
        for other in sorted(
            theirs, key=lambda o: (o != name, o.parent != name.parent, abs(theirs.index(o) - at))
        )[1:]:
            try:
                found += inputs.prepare_history(self.source / other, recording)
            except InputError:
                continue
            if len(found) == _MOST_HISTORIES:
                break
        return found


def _read_log(path: Path) -> Log:
    try:
        log: Log = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not (isinstance(log, dict) and isinstance(log.get("format_version"), int)):
        return {}
    if log["format_version"] > LOG_VERSION:
        raise InputError(f"A later jaxfill wrote {path}. Upgrade jaxfill.")
    return log
