"""Tell apart the formats that we only read. Several share a suffix, so the content decides."""

from pathlib import Path

FOLDER_SUFFIXES = {".mff": "EGI MFF", ".ds": "CTF", ".mefd": "MEF3"}

_SUFFIXES = FOLDER_SUFFIXES | {
    ".ahdr": "BrainVision",
    ".cdt": "Curry",
    ".cnt": "Neuroscan",
    ".con": "KIT",
    ".gdf": "GDF",
    ".lay": "Persyst",
    ".mat": "FieldTrip",
    ".ncs": "Neuralynx",
    ".nedf": "NEDF",
    ".nxe": "eXimia",
    ".snirf": "SNIRF",
    ".sqd": "KIT",
    ".xdf": "XDF",
    ".xdfz": "XDF",
    **{f".ns{number}": "Blackrock NSx" for number in range(1, 7)},
}
# By suffix: how a file begins, or the suffix of a file beside it.
_STARTS = {
    ".cnt": ("ANT Neuro", (b"RIFF", b"RF64")),
    ".csv": ("Hitachi", (b"Header\r", b"Header\n", b"Header,,")),
    ".dat": ("BCI2000", (b"BCI2000V", b"HeaderLen")),
    ".eeg": ("Nihon Kohden", (b"EEG-1", b"EEG-2", b"QI-403", b"DAE-2100")),
    ".raw": ("EGI", tuple(number.to_bytes(4) for number in range(2, 8))),
    ".txt": ("BOXY", (b"BOXY.EXE",)),
}
_BESIDE = {".dat": ("Curry", ".dap"), ".data": ("Nicolet", ".head")}


def identify(path: Path) -> str | None:
    """The format's name, or None if it is none of these."""
    suffix = path.suffix.lower()
    if path.is_dir() and suffix not in FOLDER_SUFFIXES:
        return "Neuralynx" if channel_files(path) else "NIRx" if any(path.glob("*.wl1")) else None
    if path.name.lower().endswith(".xdf.gz"):
        return "XDF"
    if suffix in _STARTS and _start(path).startswith(_STARTS[suffix][1]):
        return _STARTS[suffix][0]
    if suffix in _BESIDE and path.with_suffix(_BESIDE[suffix][1]).exists():
        return _BESIDE[suffix][0]
    if ",rf" in path.name and path.with_name("config").is_file():
        return "BTi"  # named for its filters, as in `c,rfDC`
    return _SUFFIXES.get(suffix)


def is_recording(path: Path) -> bool:
    """Whether a study should take it for one recording."""
    title = identify(path)
    if title == "FieldTrip":
        from jaxfill.io.mne import fieldtrip

        return fieldtrip.holds_data(path)
    # A Neuralynx file is one channel of the recording that its folder is.
    return title is not None and (title != "Neuralynx" or path.is_dir())


def channel_files(folder: Path) -> list[Path]:
    """Those of a Neuralynx recording."""
    return [file for file in folder.glob("*.[nN][cC][sS]") if not file.name.startswith(".")]


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(16)
    except OSError:  # which the reader will report
        return b""
