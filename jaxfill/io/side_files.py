"""Masks and reports lie beside an output under its name, and each says whose it is.

`f.edf` and `f.npy` would both have `f_masks.npz`. The first to ask gets that name, and the other
gets `f.npy_masks.npz`. An owner is known by its extension, so that both files can be renamed.
"""

import glob
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from jaxfill.io import formats, masks

_SIGNATURE = re.compile(rb"<!-- jaxfill output: (\.[\w.]+) -->")


@dataclass(frozen=True)
class SideFile:
    ending: str
    # The extension that a file names; "" for one of the first release, and None if it is not ours.
    owner: Callable[[Path], str | None]

    def names(self, output: Path) -> tuple[Path, Path]:
        usual, second = (_stem(output) + self.ending, output.name + self.ending)
        return output.with_name(usual), output.with_name(second)

    def path_for(self, output: Path, inputs: Collection[Path] = ()) -> Path:
        usual, second = self.names(output)
        return second if self._owners(usual, output, inputs) - {output} else usual

    def of(self, output: Path, inputs: Collection[Path] = ()) -> list[Path]:
        """The files that certainly belong to this output."""
        usual, second = self.names(output)
        found = [usual] if self._owners(usual, output, inputs) == {output} else []
        return found + [second] * (self.owner(second) == extension(output))

    def is_in_doubt(self, output: Path, inputs: Collection[Path]) -> bool:
        """Whether a file that names no owner may belong to this output, or to another."""
        return {output} < self._owners(self.names(output)[0], output, inputs)

    def _owners(self, file: Path, output: Path, inputs: Collection[Path]) -> set[Path]:
        if (owner := self.owner(file)) is None:
            return set()
        if owner == extension(output):
            return {output}
        namesakes = {
            path
            for path in output.parent.glob(f"{glob.escape(_stem(output))}.*")
            if _stem(path) == _stem(output) and formats.suffix_of(path) in formats.FORMATS
        }
        if owner:
            return {path for path in namesakes if extension(path) == owner}
        # An output often has the name of its input, which is seldom an output itself.
        read = {path.resolve() for path in inputs}
        return {path for path in namesakes if path.resolve() not in read} or namesakes


def extension(output: Path) -> str:
    return output.name[len(_stem(output)) :]


def signed(page: str, report: Path, output: Path) -> str:
    """A report under the output's name belongs to it. One of any other name is the user's."""
    is_beside = report.parent.resolve() == output.parent.resolve()
    if not (is_beside and report.name in (name.name for name in REPORT.names(output))):
        return page
    doctype, _, rest = page.partition("\n")
    return f"{doctype}\n<!-- jaxfill output: {extension(output)} -->\n{rest}"


def _stem(path: Path) -> str:
    return path.name[: len(path.name) - len(formats.suffix_of(path))]


def _owner_of_report(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            found = _SIGNATURE.search(file.read(256))
    except OSError:
        return None
    return found[1].decode() if found else None


MASKS = SideFile(masks.ENDING, masks.owner)
REPORT = SideFile(".html", _owner_of_report)
