"""The process of `jaxfill preflight` that has the devices.

It writes a line of JSON on the machine, and then one for each config.
"""

import json
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxfill.core.runtime import cached_compilations, reuse_freed_memory

_STALL_MINUTES = 20


def main(names: list[str], overrides: list[str]) -> None:
    lines = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # a user's model may print
    reuse_freed_memory()
    import jax

    from jaxfill.configs import loading
    from jaxfill.training import machine, preflight, watchdog

    logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of much that is in order
    with watchdog.watching(_STALL_MINUTES) as report_progress, cached_compilations():
        facts = machine.devices() | {"jax": jax.__version__, "idle": machine.idle_accelerator()}
        print(json.dumps(facts), file=lines)
        checks: dict[str, preflight.Check | Exception] = {}
        # Programs compile side by side, and all before any is timed.
        with ThreadPoolExecutor(os.cpu_count()) as compiler:
            for name in names:
                report_progress()
                try:
                    checks[name] = preflight.Check(loading.load(name, overrides), compiler)
                except Exception as error:  # the others go on
                    checks[name] = error
        for name in names:
            rows: list[dict[str, Any]] = []
            try:
                if isinstance(check := checks.pop(name), Exception):
                    raise check
                rows += check.rows(report_progress)
            except Exception as error:
                rows.append({"precision": None, "failure": preflight.cause(error)})
            print(json.dumps([{"config": name, **row} for row in rows]), file=lines)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
