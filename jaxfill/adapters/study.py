"""Repair every recording in a folder. A log for each lets runs resume and share the work."""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxfill import io
from jaxfill.adapters import other_inputs, study_history, study_log
from jaxfill.adapters.study_log import Log
from jaxfill.adapters.study_marks import StudyMarks
from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.core.notes import added, coded
from jaxfill.engine.api import repair
from jaxfill.engine.write.result import repaired_of
from jaxfill.io import atomic, beats, folders, formats, guards, swap
from jaxfill.io.bids import read as bids
from jaxfill.io.bids import write as bids_write
from jaxfill.io.side_files import MASKS, REPORT
from jaxfill.report import study_page, study_table

LOGS, TABLE = "logs", "summary.tsv"
_PAGES = ("summary.html", "summary.tsv.html")  # The second serves if the first is taken.


@dataclass
class Study:
    source: Path
    out: Path
    options: Mapping[str, Any]  # for `repair`
    settings: Mapping[str, Any]  # the same as plain data, by which a resumed run is recognised
    overwrite: bool = False
    masks: bool = False
    reports: bool = False
    beats: bool = False
    # The inputs of all recordings, by the folder in which they really lie. Links can put that
    # among the outputs.
    _inputs: dict[Path, set[Path]] = field(default_factory=lambda: defaultdict(set), init=False)
    _marks: StudyMarks | None = field(default=None, init=False)

    @property
    def is_bids(self) -> bool:
        return (self.source / bids.DESCRIPTION).exists()

    def recordings(self) -> list[Path]:
        """Lists them, and prepares the output's folder."""
        source, out = self.source.resolve(), self.out.resolve()
        every = [] if source.is_relative_to(out) else folders.recordings(self.source)
        tables = [file.resolve() for file in getattr(self.options.get("marks"), "files", ())]
        every = [name for name in every if (source / name).resolve() not in tables]
        found = [name for name in every if not (source / name).is_relative_to(out)]
        # Recordings in the output's folder are earlier outputs only if a study has been there.
        if not found or (found != every and not (out / LOGS).is_dir()):
            raise InputError(
                f"The output {self.out} holds the input, which is never changed. Choose another "
                "folder."
            )
        for folder in (paths.local(each).resolve() for each in self.options.get("cohort") or ()):
            if folders.would_list(folder, out):
                raise InputError(
                    f"The output {self.out} lies in the cohort's folder, so repaired copies would "
                    "count as other people. Choose another folder."
                )
        if self.options.get("marks") is not None:
            self._marks = StudyMarks(self.options["marks"], found)
        holders = {source / folder for name in found for folder in name.parents}
        files = [file for folder in holders for file in folder.iterdir()]
        for file in filter(Path.is_file, (*files, *tables, *other_inputs.files(self.options))):
            for folder in (file.parent.resolve(), file.resolve().parent):
                self._inputs[folder].add(file)
        ignored = [f"/{LOGS}", f"/{TABLE}", f"*{MASKS.ending}", f"*{REPORT.ending}"]
        ignored += [f"*{beats.ENDING}"] * self.beats
        texts = bids_write.description(self.source, self.out, ignored) if self.is_bids else {}
        # Another shard makes the logs' folder before any of these.
        present = [path for path in (self.out / TABLE, *texts) if path.exists()]
        atomic.check(present, self._inputs[out], self.overwrite or (out / LOGS).is_dir())
        if self.out.is_dir():
            self._page(found)  # refuses before the work what could not be written after it
        atomic.make_folder(self.out / LOGS)
        for path, text in texts.items():
            atomic.write_text(path, text)
        return found

    def run(self, names: list[Path], share: slice) -> Iterator[tuple[Log, bool]]:
        """The log of each of this share of `names`, and whether an earlier run had done it."""
        for name in names[share]:
            path = self._log_path(name)
            atomic.make_folder(path.parent)
            # A second run waits here, and then finds the recording done.
            lock = path.with_name(f"{swap.LOCK}-{hashlib.sha256(bytes(name)).hexdigest()[:12]}")
            with atomic.explained(path), swap.locked(lock):
                outcome = self._resume(name, names)
            yield outcome

    def logs(self, names: list[Path]) -> list[Log]:
        return [study_log.read(self._log_path(n)) or {"input": n.as_posix()} for n in names]

    def summarise(self, names: list[Path]) -> tuple[Path, Path]:
        """Writes the table and the page of the whole study, and returns their paths."""
        table, page, written = self.out / TABLE, self._page(names), None
        # Another shard may finish meanwhile, and the last table and page must know of both.
        while written != (texts := self._summaries(names)):
            for path, text in zip((table, page), written := texts, strict=True):
                atomic.write_text(path, text)
        return table, page

    def _summaries(self, names: list[Path]) -> tuple[str, str]:
        logs = self.logs(names)
        reports = {log["input"]: report for log in logs if (report := self._report(log))}
        return study_table.render(logs), study_page.render(
            self.source.resolve().name, logs, reports
        )

    def _report(self, log: Log) -> str | None:
        if "summary" not in log:
            return None
        names = self._earlier_outputs(self.out / log["output"], log)
        files = study_log.outputs({"outputs": names}, self.out)
        pages = (file for file in files if file.suffix == REPORT.ending and file.is_file())
        return next((page.relative_to(self.out).as_posix() for page in pages), None)

    def _page(self, names: list[Path]) -> Path:
        """A name that is not a stranger's file's, an input's, or that of a recording's report."""
        outputs = [
            self._output(name, names) for name in names if name.stem.lower().startswith("summary")
        ]
        reports = {str(path).lower() for output in outputs for path in REPORT.names(output)}
        pages = [self.out / name for name in _PAGES]
        free = [page for page in pages if str(page).lower() not in reports] or pages[-1:]
        usable = [page for page in free if study_page.is_ours(page)]
        usable += [page for page in free if not os.path.lexists(page)]
        page = (usable or free)[0]
        atomic.check([page], self._inputs[self.out.resolve()], bool(usable) or self.overwrite)
        for stale in pages:
            if stale != page and study_page.is_ours(stale):
                stale.unlink(missing_ok=True)
        return page

    def _resume(self, name: Path, names: list[Path]) -> tuple[Log, bool]:
        output, path = self._output(name, names), self._log_path(name)
        old, log = study_log.read(path), self._new_log(name, output)
        if "summary" in old and output.exists() and not self.overwrite:
            has_changed = study_log.have_inputs_changed(old, log, path, self.source)
            is_edited = self._digests(old.get("marks", ())) != old.get("marks", {})
            is_whole = all(file.exists() for file in study_log.outputs(old, self.out))
            if any(old.get(key) != log[key] for key in ("output", "settings")):
                why = "is of other settings"
            elif is_whole and not (has_changed or is_edited):
                return old, True
            elif has_changed and old.get("source", log["source"]) != log["source"]:
                why = f"is of another input, in {old['source']}"
            elif self._was_edited(output, old):
                why = "is out of date, but has been changed since it was written"
            else:
                why = ""
            if why:
                return log | {"error": f"its output {why}. Replace it with --overwrite."}, False
        log["outputs"] = self._earlier_outputs(output, old)
        # What a run that was cut short has left is ours to replace. Another's file is not.
        is_ours = bool(old) and not old.get("wrote_nothing")
        may_replace = self.overwrite or is_ours
        try:
            if output == self.out / TABLE:
                raise InputError(f"its output would be the study's {TABLE}. Rename it.")
            if output.exists():
                atomic.check([output], self._inputs[output.parent.resolve()], may_replace)
            atomic.write_text(path, json.dumps(log))
            log["summary"] = self._repair(name, output, names, log, may_replace)
        except Exception as error:  # one file must not stop a study
            if atomic.lack_of_room(error):
                raise
            log["error"] = str(error) if isinstance(error, InputError) else repr(error)
            if not is_ours:
                log["wrote_nothing"] = True
            elif output.exists():
                log["error"] += " The output of an earlier run is still there."
        atomic.write_text(path, json.dumps(log))
        return log, False

    def _new_log(self, name: Path, output: Path) -> Log:
        files = [*other_inputs.files_by_name(self.source / name), *other_inputs.files(self.options)]
        wanted = {"masks": self.masks, "reports": self.reports} | (
            {"beats": True} if self.beats else {}
        )
        log = {
            "format_version": study_log.VERSION,
            "input": name.as_posix(),
            "output": output.relative_to(self.out).as_posix(),
            "settings": {**self.settings, **wanted},
            "stamp": guards.stamp(self.source / name),
            "source": str(self.source.resolve()),
            "inputs": study_log.stamps(files, self.source),
        }
        return dict(json.loads(json.dumps(log)))  # in the form in which it is read back

    def _digests(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self._marks.digest(name) for name in names} if self._marks else {}

    def _was_edited(self, output: Path, old: Log) -> bool:
        return old.get("output_stamp") not in (None, list(guards.stamp(output) or ()))

    def _earlier_outputs(self, output: Path, old: Log) -> list[str]:
        # The first release kept no list, and its reports do not say whose they are.
        if "outputs" not in old and old.get("settings", {}).get("reports"):
            report = output.with_suffix(REPORT.ending)
            return [report.relative_to(self.out).as_posix()] * (REPORT.owner(report) is None)
        return list(old.get("outputs", ()))

    def _log_path(self, name: Path) -> Path:
        return self.out / LOGS / name.with_name(f"{name.name}.json")

    def _output(self, name: Path, names: list[Path]) -> Path:
        if formats.suffix_of(name) not in formats.FORMATS:
            namesakes = [o for o in names if o.stem == name.stem and o.parent == name.parent]
            # Every format that is only read becomes FIF.
            taken = (
                sum(o.suffix == ".fif" or o.suffix not in formats.FORMATS for o in namesakes) > 1
            )
            name = name.with_name(f"{name.name}.fif") if taken else name.with_suffix(".fif")
        return self.out / (name.with_name(bids_write.derived_name(name)) if self.is_bids else name)

    def _repair(
        self, name: Path, output: Path, names: list[Path], log: Log, may_replace: bool
    ) -> dict[str, Any]:
        """Returns the summary, and notes in `log` which files were read and written."""
        options = dict(self.options)
        stream = options.pop("stream", None)
        recording = io.read(self.source / name, options.get("sfreq"), stream=stream)
        history = study_history.choose(self.source, name, recording, names, self.options)
        options["history"] = history
        if self._marks:
            by_file = {(self.source / each).resolve(): each.as_posix() for each in names}
            earlier = [by_file.get(past.files[0].resolve(), "") for past in history]
            options["marks"] = self._marks.of(name.as_posix())
            options["history"] = [
                self._marks.applied(own, past, options.get("kind"))
                for own, past in zip(earlier, history, strict=True)
            ]
            log["marks"] = self._digests(filter(None, [name.as_posix(), *earlier]))
        read = [*recording.files, *other_inputs.files(options)]
        log["inputs"] = study_log.stamps(read, self.source) | log["inputs"]
        atomic.make_folder(output.parent)
        inputs = [*read, *self._inputs[output.parent.resolve()]]
        io.check_output(
            output, other_inputs.with_added(recording, options), may_replace, self.masks, inputs
        )

        result = repair(recording, **options)
        repaired, report, sidecars = repaired_of(result), "", bids_write.Sidecars()
        if self.reports:
            from jaxfill.report import page

            report = page.render(repaired, result.summary, result.gaps)
        if self.is_bids:
            sidecars = bids_write.sidecars(self.source, self.source / name, output, repaired)
        if self.beats and len(result.beats):
            sidecars.own[output.with_name(output.name + beats.ENDING)] = beats.as_text(result.beats)
        for path, text in sidecars.shared.items():
            atomic.check_not_input(path, [*read, *self._inputs[path.parent.resolve()]])
            atomic.write_text(path, text)
        stale = [
            file
            for file in study_log.outputs(log, self.out)
            if file.exists() and file not in sidecars.shared
        ]
        notes = io.write(
            output,
            repaired,
            may_replace,
            inputs,
            self.masks,
            report=report,
            texts=sidecars.own,
            stale=stale,
        )
        written = [output, *formats.files_of(output), *MASKS.of(output), *REPORT.of(output)]
        written += [*sidecars.own, *sidecars.shared]
        log["outputs"] = [file.relative_to(self.out).as_posix() for file in written]
        log["output_stamp"] = guards.stamp(output)
        return added(result.summary, coded("output", [*notes, *sidecars.notes]))
