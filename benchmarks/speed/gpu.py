"""Times jaxfill on one GPU, beside its peers on the same machine. `make bench-gpu` runs it.

It needs no network. It exits with 1 if a row could not be measured.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import jax
import repair_rows
import table
import training_rows
from measure import Bench, Failure

ROWS = {
    "bdc": training_rows.fast_bdc,
    "bdc_mimic_ecg": training_rows.fast_bdc_mimic_ecg,
    "m_cnnae": training_rows.against_a_loop,
    "input_eeg": training_rows.waiting_for_eeg,
    "input_ecg": training_rows.waiting_for_ecg,
    "optspace": repair_rows.many_blocks,
    "repair_short": repair_rows.two_minutes_on_both,
    "repair_long": repair_rows.ten_hours_on_both,
}


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)} (all)")
    add("--data", default=os.getenv("JAXFILL_DATA", ""), help="holds eegmmidb/ and ptbxl/")
    add("--peers", default=sys.executable, help="the Python with torch and gemelli (this one)")
    add("--out", type=Path, help="a file that gains a line of JSON for each row")
    add("--rehearse", action="store_true", help="at a small size on the CPU, to try the command")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="changes our configs")
    add("--seconds", type=float, default=300, help="after which a process is ended (300)")
    options = parser.parse_intermixed_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"There is no row {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    if options.out and not options.out.parent.is_dir():
        parser.error(f"There is no folder {options.out.parent} for --out. Create it first.")
    return options


def main(options: argparse.Namespace) -> int:
    # JAX takes most of a card's memory, so this process stays off it. The peers use one card.
    jax.config.update("jax_platforms", "cpu")
    os.environ["CUDA_VISIBLE_DEVICES"] = os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    if options.rehearse:
        os.environ.update(JAX_PLATFORMS="cpu", JAXFILL_REHEARSE="gpu", CUDA_VISIBLE_DEVICES="")
    with tempfile.TemporaryDirectory() as scratch:
        places = Path(options.data).resolve(), Path(scratch), options.peers
        bench = Bench(*places, options.rehearse, tuple(options.set), options.seconds)
        try:
            device = bench.ours("device").facts
        except Failure as failure:
            sys.exit(f"jaxfill does not start here: {failure}")
        if device["platform"] != "gpu" and not options.rehearse:
            sys.exit("JAX finds no GPU. Install jaxfill's `cuda` extra, or try --rehearse.")
        warning = " A rehearsal at a small size: its times say nothing." * options.rehearse
        about = device["about"] + "".join(f" {each}." for each in options.set) + warning
        rows = {name: ROWS[name] for name in options.rows or ROWS}
        return 0 if table.run(bench, rows, about, options.out) else 1


if __name__ == "__main__":
    sys.exit(main(parsed()))
