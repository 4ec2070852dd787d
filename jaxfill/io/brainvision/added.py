"""The lines that a BrainVision header needs for the channels that were added."""

import re
from collections.abc import Sequence

import numpy as np

from jaxfill.core.recording import Recording
from jaxfill.io import alignment
from jaxfill.io.brainvision.read import stored_positions


def coordinates(place: Sequence[float] | np.ndarray, is_ideal: bool = False) -> str:
    """A radius of 1 stands for an ideal head, and one of 0 for no position."""
    x, y, z = np.nan_to_num(place)
    theta, phi = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
    radius = 1000 * np.linalg.norm([x, y, z])
    return f"{'1' if is_ideal and radius else f'{radius:.6f}'},{theta:.6f},{phi:.6f}"


def widened(header: str, stored: bytes, recording: Recording) -> str:
    """Each new line is that of the channel's template, with another number, name and position."""
    count, ending = recording.n_stored, "\r\n" if "\r\n" in header else "\n"
    places = alignment.as_stored(recording, stored_positions(stored, count))
    for number, ((channel, like), place) in enumerate(
        zip(recording.added, places, strict=True), count + 1
    ):
        *_, rest = [*_entry(header, "Channel Infos", like + 1).split(",", 1), ""][:2]
        name = channel.name.replace(",", r"\1")
        header = _append(header, "Channel Infos", f"{ending}Ch{number}={name},{rest}")
        is_ideal = bool(re.match(r"1(\.0*)?\s*,", _entry(header, "Coordinates", like + 1)))
        header = _append(
            header, "Coordinates", f"{ending}Ch{number}={coordinates(place, is_ideal)}"
        )
        header = _with_filter_rows(header, number, like + 1, recording.channels[like].name, name)
    return header


def _section(header: str, title: str) -> re.Match[str] | None:
    """From its title to the end of its last channel's line."""
    return re.search(rf"(?ims)^\s*\[{title}\](?:(?!^\s*\[).)*^[ \t]*Ch\d+\s*=[^\r\n]*", header)


def _entry(header: str, title: str, number: int) -> str:
    section = _section(header, title)
    found = section and re.search(rf"(?im)^[ \t]*Ch{number}\s*=\s*([^\r\n]*)", section[0])
    return found[1] if found else ""


def _append(header: str, title: str, line: str) -> str:
    section = _section(header, title)
    return header[: section.end()] + line + header[section.end() :] if section else header


def _with_filter_rows(header: str, number: int, like: int, old: str, new: str) -> str:
    """The recorder's comment tabulates the filters, and MNE-Python needs a row for each channel."""

    def longer(table: re.Match[str]) -> str:
        rows = table[1].splitlines(keepends=True)
        if len(rows) != number - 1:
            return table[0]
        row = re.sub(r"^\d+", str(number), rows[like - 1])
        row = re.sub(rf"^(\d+\s+){re.escape(old)}(\s+)\d+", lambda m: f"{m[1]}{new}{m[2]}0", row)
        return table[0] + row

    title = r"(?m)^#\s+(?:Name|Low Cutoff)[^\n]*\n"
    return re.sub(rf"{title}((?:\d+[ \t][^\n]*\n)+)", longer, header)
