"""Repair every recording in a folder. A log for each lets runs resume and share the work."""

import hashlib
import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxfill import io
from jaxfill.adapters import other_inputs, study_log
from jaxfill.adapters.study_log import Log
from jaxfill.adapters.study_marks import StudyMarks
from jaxfill.adapters.study_others import Others
from jaxfill.core import paths
from jaxfill.core.errors import InputError, listing
from jaxfill.core.notes import added, coded
from jaxfill.engine.api import repair
from jaxfill.engine.plan import Plan
from jaxfill.engine.write.result import repaired_of
from jaxfill.io import atomic, beats, folders, formats, guards, swap
from jaxfill.io.bids import links as bids_links
from jaxfill.io.bids import read as bids
from jaxfill.io.bids import write as bids_write
from jaxfill.io.review import Marks
from jaxfill.io.side_files import MASKS, REPORT
from jaxfill.report import page, study_page, study_table

LOGS, TABLE = "logs", "summary.tsv"
_PAGES = ("summary.html", "summary.tsv.html")  # The second serves if the first is taken.


@dataclass
class Study:
    source: Path
    out: Path
    options: Mapping[str, Any]  # for `repair`
    settings: Mapping[str, Any]  # the same as plain data, by which a resumed run is recognised
    plans: Mapping[str, Plan]  # what those come to
    advice: page.Advice
    overwrite: bool = False
    masks: bool = False
    reports: bool = False
    beats: bool = False
    # The inputs of all recordings, by the folder in which they really lie. Links can put that
    # among the outputs.
    _inputs: dict[Path, set[Path]] = field(default_factory=lambda: defaultdict(set), init=False)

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
        self._names, self._marks = found, StudyMarks(self.options.get("marks") or Marks([]), found)
        self._others = Others(self.source, found, self.options, self._marks)
        holders = {source / folder for name in found for folder in name.parents}
        files = [file for folder in holders for file in folder.iterdir()]
        for file in filter(Path.is_file, (*files, *tables, *self._shared_inputs)):
            for folder in (file.parent.resolve(), file.resolve().parent):
                self._inputs[folder].add(file)
        ignored = [f"/{LOGS}", f"/{TABLE}", f"*{MASKS.ending}", f"*{REPORT.ending}"]
        ignored += [f"*{beats.ENDING}"] * self.beats
        texts = bids_write.description(self.source, self.out, ignored) if self.is_bids else {}
        # Another shard makes the logs' folder before any of these.
        present = [path for path in (self.out / TABLE, *texts) if path.exists()]
        atomic.check(present, self._inputs[out], self.overwrite or (out / LOGS).is_dir())
        if self.out.is_dir():
            self._page()  # refuses before the work what could not be written after it
        atomic.make_folder(self.out / LOGS)
        for path, text in texts.items():
            atomic.write_text(path, text)
        return found

    def run(self, share: slice) -> Iterator[tuple[Log, bool]]:
        """The log of each recording of this share, and whether an earlier run had done it."""
        for name in self._names[share]:
            path = self._log_path(name)
            atomic.make_folder(path.parent)
            # A second run waits here, and then finds the recording done.
            lock = path.with_name(f"{swap.LOCK}-{hashlib.sha256(bytes(name)).hexdigest()[:12]}")
            with atomic.explained(path), swap.locked(lock):
                outcome = self._resume(name)
            yield outcome

    @cached_property
    def unlike(self) -> str:
        """Why the outputs that are there would not go with those of this run, if they would not."""
        logs = [] if self.overwrite else self._logs()
        done = [log for log in logs if "summary" in log and (self.out / log["output"]).exists()]
        if not (changed := study_log.changed(done, study_log.in_force(self.plans))):
            return ""
        flags = " ".join(f"--{flag} {min(values)}" for flag, values in changed.items())
        # One flag cannot give two kinds of signal a value each.
        way = f", or go on with {flags}" * all(len(values) == 1 for values in changed.values())
        return (
            f"{self.out} was begun with another {listing(changed)}, as by an earlier release, and "
            f"must not hold a mix. Repair all of it again with --overwrite{way}."
        )

    def summarise(self) -> tuple[Path, Path]:
        """Writes the table and the page of the whole study, and returns their paths."""
        files, written = (self.out / TABLE, self._page()), None
        # Another shard may finish meanwhile, and the last table and page must know of both.
        while written != (texts := self._summaries()):
            for path, text in zip(files, written := texts, strict=True):
                atomic.write_text(path, text)
            if self.is_bids:
                done = {Path(g["input"]): Path(g["output"]) for g in self._logs() if "summary" in g}
                bids_links.complete(self.source, self.out, done)
        return files

    @cached_property
    def _shared_inputs(self) -> list[Path]:
        return other_inputs.files(self.options)

    @cached_property
    def _fif_names(self) -> Counter[Path]:
        """How many recordings would have each. Every format that is only read becomes FIF."""
        foreign = (n for n in self._names if n.suffix == ".fif" or n.suffix not in formats.FORMATS)
        return Counter(name.with_suffix(".fif") for name in foreign)

    def _logs(self) -> list[Log]:
        return [study_log.read(self._log_path(n)) or {"input": n.as_posix()} for n in self._names]

    def _summaries(self) -> tuple[str, str]:
        logs, title = self._logs(), self.source.resolve().name
        reports = {log["input"]: report for log in logs if (report := self._report(log))}
        return study_table.render(logs), study_page.render(title, logs, reports)

    def _report(self, log: Log) -> str | None:
        if "summary" not in log:
            return None
        names = self._earlier_outputs(self.out / log["output"], log)
        files = study_log.outputs({"outputs": names}, self.out)
        pages = (file for file in files if file.suffix == REPORT.ending and file.is_file())
        return next((file.relative_to(self.out).as_posix() for file in pages), None)

    def _page(self) -> Path:
        """A name that is not a stranger's file's, an input's, or that of a recording's report."""
        outputs = [self._output(n) for n in self._names if n.stem.lower().startswith("summary")]
        reports = {str(path).lower() for output in outputs for path in REPORT.names(output)}
        pages = [self.out / name for name in _PAGES]
        free = [path for path in pages if str(path).lower() not in reports] or pages[-1:]
        usable = [path for path in free if study_page.is_ours(path)]
        usable += [path for path in free if not os.path.lexists(path)]
        chosen = (usable or free)[0]
        atomic.check([chosen], self._inputs[self.out.resolve()], bool(usable) or self.overwrite)
        for stale in pages:
            if stale != chosen and study_page.is_ours(stale):
                stale.unlink(missing_ok=True)
        return chosen

    def _resume(self, name: Path) -> tuple[Log, bool]:
        output, path = self._output(name), self._log_path(name)
        old, log = study_log.read(path), self._new_log(name, output)
        if "summary" in old and output.exists() and not self.overwrite:
            has_changed = study_log.have_inputs_changed(old, log, path, self.source)
            is_edited = self._digests(old.get("marks", ())) != old.get("marks", {})
            is_whole = all(file.exists() for file in study_log.outputs(old, self.out))
            if not study_log.has_same_settings(old, log):
                why = "is of other settings"
            elif is_whole and not (has_changed or is_edited):
                return old, True
            elif has_changed and old.get("source", log["source"]) != log["source"]:
                why = f"is of another input, in {old['source']}"
            elif old.get("output_stamp") not in (None, list(guards.stamp(output) or ())):
                why = "is out of date, but has been changed since it was written"
            else:
                why = ""
            if why:
                return log | {"error": f"its output {why}. Replace it with --overwrite."}, False
        if self.unlike:
            raise InputError(self.unlike)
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
            log["summary"] = self._repair(name, output, log, may_replace)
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
        files = [*other_inputs.files_by_name(self.source / name), *self._shared_inputs]
        wanted = {"masks": self.masks, "reports": self.reports} | (
            {"beats": True} if self.beats else {}
        )
        log = {
            "format_version": study_log.VERSION,
            "input": name.as_posix(),
            "output": output.relative_to(self.out).as_posix(),
            "settings": {**self.settings, **wanted},
            "in_force": study_log.in_force(self.plans),
            "stamp": guards.stamp(self.source / name),
            "source": str(self.source.resolve()),
            "inputs": study_log.stamps(files, self.source),
        }
        return dict(json.loads(json.dumps(log)))  # in the form in which it is read back

    def _digests(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self._marks.digest(name) for name in names}

    def _earlier_outputs(self, output: Path, old: Log) -> list[str]:
        # The first release kept no list, and its reports do not say whose they are.
        if "outputs" not in old and old.get("settings", {}).get("reports"):
            report = output.with_suffix(REPORT.ending)
            return [report.relative_to(self.out).as_posix()] * (REPORT.owner(report) is None)
        return list(old.get("outputs", ()))

    def _log_path(self, name: Path) -> Path:
        return self.out / LOGS / name.with_name(f"{name.name}.json")

    def _output(self, name: Path) -> Path:
        if formats.suffix_of(name) not in formats.FORMATS and self.is_bids:
            name = name.with_suffix(".vhdr")  # BIDS allows no FIF for EEG
        elif formats.suffix_of(name) not in formats.FORMATS:
            usual = name.with_suffix(".fif")
            name = name.with_name(f"{name.name}.fif") if self._fif_names[usual] > 1 else usual
        return self.out / (name.with_name(bids_write.derived_name(name)) if self.is_bids else name)

    def _repair(self, name: Path, output: Path, log: Log, may_replace: bool) -> dict[str, Any]:
        """Returns the summary, and notes in `log` which files were read and written."""
        options, used = dict(self.options), {name.as_posix()}
        stream = options.pop("stream", None)
        recording = io.read(self.source / name, options.get("sfreq"), stream=stream)
        options |= self._others.options(name, recording, used)
        if options.get("marks"):
            options["marks"] = self._marks.of(name.as_posix())
        read = [*recording.files, *self._shared_inputs]
        read += [file for past in options["history"] for file in past.files]
        log["inputs"] = study_log.stamps(read, self.source) | log["inputs"]
        atomic.make_folder(output.parent)
        inputs = [*read, *self._inputs[output.parent.resolve()]]
        io.check_output(
            output, other_inputs.with_added(recording, options), may_replace, self.masks, inputs
        )

        result = repair(recording, **options)
        if options.get("marks"):
            log["marks"] = self._digests(sorted(used))
        repaired, report, sidecars = repaired_of(result), "", bids_write.Sidecars()
        if self.reports:
            report = page.render(repaired, result.summary, result.gaps, self.advice)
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
