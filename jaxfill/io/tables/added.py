"""The columns that the copy of a table gains for the channels that were added."""

from dataclasses import dataclass

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.io.spool import Signal
from jaxfill.io.tables import cells, header
from jaxfill.io.tables.layout import split
from jaxfill.io.tables.source import TableSource


@dataclass(frozen=True)
class NewColumns:
    signals: list[Signal]
    at: int  # the first of them; every channel of the table lies before it
    headings: dict[str, str]  # each line above the rows that changes, and its new text
    blank: str

    @classmethod
    def of(cls, source: TableSource, recording: Recording) -> "NewColumns":
        layout, likes = source.layout, [source.signals[like] for _, like in recording.added]
        at = max(layout.width, source.signals[-1].column + 1)
        signals = [Signal(at + n, like.gain) for n, like in enumerate(likes)]
        new = cls(signals, at, {}, "NA" if layout.delimiter == " " else "")
        if likes and layout.titles:
            new._title(source, recording, [like.column for like in likes])
        elif likes and any(source.columns.titles):
            raise _refusal(source)
        return new

    def with_room(self, row: list[str]) -> list[str]:
        if not self.signals:
            return row
        before = [*row, *[self.blank] * self.at][: self.at]
        return [*before, *[self.blank] * len(self.signals), *row[self.at :]]

    def _title(self, source: TableSource, recording: Recording, columns: list[int]) -> None:
        """A line of titles gets the new names, and one of units repeats their templates' units."""
        layout, is_titled = source.layout, False
        names = [(recording.channels[like].name, channel.name) for channel, like in recording.added]
        for _, name in names:
            if name.encode(layout.encoding, "replace").decode(layout.encoding) != name:
                raise InputError(
                    f"The encoding of {source.path.name} cannot hold the name {name!r}. Save that "
                    "table as UTF-8, or choose another name."
                )
        for number, line in enumerate(layout.preamble):
            body = line.strip("\ufeff\r\n")
            text = body.lstrip("#% ")
            row = split(text, layout.delimiter)
            if len(row) <= max(columns):
                continue
            old = [row[column] for column in columns]
            has_names = all(name in cell for cell, (name, _) in zip(old, names, strict=True))
            is_whole = len(row) >= layout.width and number not in layout.facts.lines
            if has_names or (is_whole and text == body):
                wider = self.with_room(row)
                for signal, cell, pair in zip(self.signals, old, names, strict=True):
                    wider[signal.column] = cell.replace(pair[0], header.as_text(pair[1]), 1)
                self.headings[body] = body.removesuffix(text) + cells.joined(
                    wider, layout.delimiter
                )
                is_titled |= has_names
        if not is_titled:
            raise _refusal(source)


def _refusal(source: TableSource) -> InputError:
    other = ".tsv" if source.path.suffix.lower() == ".csv" else ".csv"
    return InputError(
        f"The header of {source.path.name} has no line of titles to which a channel could be "
        f"added. Save as {other}, .fif or .edf."
    )
