"""The papers' experiments. Each is a module with a `run(bench, methods)` that adds its findings."""

import importlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfill.core import paths
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.labels import REPAIRED_KINDS

if TYPE_CHECKING:
    from jaxfill.evaluation.benchmark import Benchmark, Settings

PROTOCOLS = ("neural", "decoding", "pulse", "diagnosis", "surrogate", "erp")
DESCRIPTION = "benchmark.json"
FORMAT_VERSION = 1  # of the output folder as a whole


def run(settings: "Settings", out: Path, methods: Sequence[str] = ()) -> "Benchmark":
    """Without `methods`, the protocol's own choice."""
    from jaxfill.evaluation import sources
    from jaxfill.evaluation.benchmark import Benchmark
    from jaxfill.io import buckets

    require_choice("protocol", settings.protocol, PROTOCOLS)
    exports = [name for name in (settings.classifier, *methods) if not buckets.is_remote(name)]
    for name in (out, settings.patterns, *exports):
        paths.refuse_address(name)
    data = buckets.locate(settings.data)
    if not isinstance(data, Path):
        if not sources.prepared(data, REPAIRED_KINDS):
            raise InputError(
                f"There is no prepared data set in {data}, and recordings are read only from a "
                "local folder. Check --data, or run `jaxfill prepare` first."
            )
    elif not data.is_dir():
        raise InputError(f"There is no folder {settings.data}. Check --data.")
    protocol = importlib.import_module(f"{__name__}.{settings.protocol}")
    _claim(out, json.loads(json.dumps(asdict(settings))))
    bench = Benchmark(settings, out)
    protocol.run(bench, methods)
    if not bench.rows:
        raise InputError(f"Nothing could be scored. {' '.join(bench.notes)}")
    return bench


def _claim(out: Path, settings: dict[str, object]) -> None:
    from jaxfill.io import atomic, versioned

    if not (out / DESCRIPTION).exists():
        if out.is_dir() and any(out.iterdir()):
            raise InputError(f"{out} holds something else. Name a new folder with --out.")
    elif any((out / name).exists() for name in ("finished", "data", "runs", "models")):
        old = versioned.read(out / DESCRIPTION, FORMAT_VERSION)["settings"]
        if changes := [f"{key} was {old[key]!r}" for key in old if old[key] != settings.get(key)]:
            raise InputError(
                f"{out} belongs to another run: {listing(changes)}. Name a new folder, or resume "
                "with the same flags."
            )
    atomic.make_folder(out)
    versioned.write(out / DESCRIPTION, FORMAT_VERSION, {"settings": settings})
