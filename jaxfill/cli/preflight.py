"""Usage: jaxfill preflight [--config NAME ...] [--json] [--config.KEY=VALUE ...]

Proves this machine without data. It takes a few steps of each paper's config, or of those named, in
float32 and in bfloat16, compares them with plain float32, and writes and reads a checkpoint. It
goes on after a failure, and then exits with 1.

    jaxfill preflight --config bdc --config m_cnnae
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from absl import flags

Row = dict[str, Any]

# By key: the title, and the factor and format of a value.
_COLUMNS = {
    "batch_size": ("batch", 1, ".0f"),
    "step_seconds": ("step ms", 1e3, ".1f"),
    "model_flops_per_second": ("TFLOP/s", 1e-12, ".3g"),
    "peak_flops_share": ("of peak", 1, ".1%"),
    "memory_bytes": ("GB", 1e-9, ".2f"),
    "error": ("error", 1, ".2%"),
}
_KEYS = ("config", "precision", "attention", *_COLUMNS, "failure")
_MACHINE = "{devices} x {device_kind} ({platform}), JAX {jax}. Rows follow once all is compiled.\n"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_multi_string(
        "config", [], "A config file, or the name of one that ships; repeat it for more.", values
    )
    flags.DEFINE_boolean("json", False, "Print JSON in place of the table.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> int:
    from jaxfill.configs import loading

    overrides = [each for each in arguments if each.startswith("-")]
    names = list(dict.fromkeys([*values.config, *(x for x in arguments if x not in overrides)]))
    names = names or [x for x in loading.shipped() if x != "smoke" and not x.endswith("_small")]
    for name in names:
        loading.load(name, overrides)
    table, width = sys.stderr if values.json else sys.stdout, max(map(len, [*names, "config"]))
    found = _checked(names, overrides)
    machine, rows = next(found), list[Row]()
    if machine["platform"]:
        print(_MACHINE.format_map(machine), file=table)
    titles = [title for title, _, _ in _COLUMNS.values()]
    print(_line(width, list(_KEYS[:3]), titles, ""), file=table, flush=True)
    for row in found:
        rows.append({key: row.get(key) for key in _KEYS})
        print(_as_line(rows[-1], width), file=table, flush=True)
    # Whoever asks for the CPU means it. Otherwise an idle accelerator is what she must learn of.
    idle = machine.get("idle") if os.environ.get("JAX_PLATFORMS") != "cpu" else ""
    failed = sum(row["failure"] is not None for row in rows)
    print(f"\n{failed} of {len(rows)} failed." if failed else "\nAll passed.", file=table)
    if idle:
        print(idle, file=sys.stderr)
    if values.json:
        print(json.dumps(machine | {"idle": bool(idle), "failed": failed, "rows": rows}, indent=1))
    return int(bool(failed or idle))


def _checked(names: list[str], overrides: list[str]) -> Iterator[Row]:
    """The machine, and then the rows.

    A kernel's fault can end a process, or spoil all that it runs later. So a config that fails or
    is not reached among the others is tried again alone.
    """
    together, waiting = _in_a_process(names, overrides), list(names)
    machine = next(together)
    if isinstance(machine, list):
        yield from ({"platform": None}, {"failure": "JAX cannot start, for the reason above"})
        return
    yield machine
    for rows in together:
        if len(names) == 1 or not any(row["failure"] for row in rows):
            waiting.remove(rows[0]["config"])
            yield from rows
    for name in waiting:
        *_, rows = _in_a_process([name], overrides)
        yield from rows


def _in_a_process(names: list[str], overrides: list[str]) -> Iterator[Any]:
    """The worker's lines. If it ends early, the config that it has not reported has failed."""
    command = [sys.executable, "-P", "-m", "jaxfill.cli.preflight_worker"]
    command.append(json.dumps([names, overrides]))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as worker:
        try:
            reported = -1
            for line in worker.stdout or ():
                reported += 1
                yield json.loads(line)
            code = worker.wait()
        finally:
            worker.kill()
    if reported < len(names):
        failure = f"the process ended with the code {code}"
        yield [{"config": names[max(reported, 0)], "failure": failure}]


def _as_line(row: Row, width: int) -> str:
    figures = [
        "-" if row[key] is None else format(factor * row[key], form)
        for key, (_, factor, form) in _COLUMNS.items()
    ]
    verdict = f"FAILED: {row['failure']}" if row["failure"] else "ok"
    return _line(width, [row[key] or "-" for key in _KEYS[:3]], figures, verdict)


def _line(width: int, words: list[str], figures: list[str], verdict: str) -> str:
    left = f"{words[0]:{width}}  {words[1]:9}  {words[2]:9}"
    return f"{left}{''.join(f'{x:>9}' for x in figures)}  {verdict}".rstrip()
