"""Tell apart the formats that we only read. Several share a suffix, so the content decides."""

from pathlib import Path

FOLDER_SUFFIXES = {".mff": "EGI MFF", ".ds": "CTF", ".mefd": "MEF3"}

_SUFFIXES = FOLDER_SUFFIXES | {
    ".ahdr": "BrainVision",
    ".cdt": "Curry",
    ".gdf": "GDF",
    ".lay": "Persyst",
    ".mat": "FieldTrip",
    ".ncs": "Neuralynx",
    ".nedf": "NEDF",
    ".nxe": "eXimia",
    ".xdf": "XDF",
    ".xdfz": "XDF",
    **{f".ns{number}": "Blackrock NSx" for number in range(1, 7)},
}
_NIHON_KOHDEN = (b"EEG-1", b"EEG-2", b"QI-403", b"DAE-2100")
_EGI_VERSIONS = [number.to_bytes(4) for number in range(2, 8)]


def identify(path: Path) -> str | None:
    """The format's name, or None if it is none of these."""
    suffix = path.suffix.lower()
    if path.is_dir() and suffix not in FOLDER_SUFFIXES:
        return "Neuralynx" if channel_files(path) else None
    if path.name.lower().endswith(".xdf.gz"):
        return "XDF"
    if suffix == ".cnt":
        return "ANT Neuro" if _start(path).startswith((b"RIFF", b"RF64")) else "Neuroscan"
    if suffix == ".eeg" and _start(path).startswith(_NIHON_KOHDEN):
        return "Nihon Kohden"
    if suffix == ".raw" and _start(path)[:4] in _EGI_VERSIONS:
        return "EGI"
    if suffix == ".data" and path.with_suffix(".head").exists():
        return "Nicolet"
    if suffix == ".dat" and _start(path).startswith((b"BCI2000V", b"HeaderLen")):
        return "BCI2000"
    if suffix == ".dat" and path.with_suffix(".dap").exists():
        return "Curry"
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
