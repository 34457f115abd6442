"""python -m experiments.accelerator --out FOLDER [--only NAME] [--quick] [--jobs N]"""

import argparse
import collections
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.accelerator import answers, sites, speed
from experiments.accelerator.case import Case, Record
from experiments.accelerator.workers import run_cases
from experiments.store import write_whole

CASES = [*sites.CASES, *answers.CASES, *speed.CASES]

_PATIENCE = 300  # A case fails if it takes more seconds than this.
_MOST_JOBS = 12  # Each process takes about half a gigabyte of a GPU's memory.


def selected(only: Sequence[str]) -> list[Case]:
    """Return the cases whose names contain any of these texts, or all of them if there is none."""
    for text in only:
        if not any(text in case.name for case in CASES):
            names = "\n".join(f"  {case.name}" for case in CASES)
            raise SystemExit(f"No case has {text!r} in its name. The cases are:\n{names}")
    return [case for case in CASES if not only or any(text in case.name for text in only)]


def check(cases: Sequence[Case], file: Path, jobs: int, quick: bool, patience: float = _PATIENCE) -> bool:
    """Run the cases, and add each one's record to the file as it ends. Return whether none failed or missed."""
    began = time.perf_counter()
    records: dict[str, Record] = json.loads(file.read_text()) if file.exists() else {}
    for is_alone in (False, True):
        some = [case for case in cases if case.alone == is_alone]
        for case, record in run_cases(some, 1 if is_alone else jobs, quick, patience):
            records[case.name] = record
            lines = [f"{json.dumps(name)}: {json.dumps(records[name])}" for name in sorted(records)]
            write_whole(file, "{\n" + ",\n".join(lines) + "\n}\n")
            print(_described(case, record), flush=True)
    counts = collections.Counter(records[case.name]["status"] for case in cases)
    devices = {records[case.name].get("device") for case in cases} - {None}
    print(
        f"{', '.join(f'{count} {status}' for status, count in counts.items())} "
        f"in {time.perf_counter() - began:.0f} s on {', '.join(map(str, devices)) or 'no device'}. See {file}."
    )
    return not counts["failed"] and not counts["missed"]


def _described(case: Case, record: Record) -> str:
    targets = record.get("targets", {})
    parts = [
        f"{name} {value:g}" + (f" (at most {targets[name]:g})" if name in targets else "")
        for name, value in record.get("figures", {}).items()
    ]
    details = record.get("message") or "; ".join(parts)
    return f"{record['status']:7} {case.name}: {details}"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.accelerator",
        description="Check cold-jax's answers, speed and memory on the device that JAX finds.",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="where accelerator.json is written")
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="run the cases whose names contain this, such as answers, sites, speed or float64; may be repeated",
    )
    parser.add_argument("--quick", action="store_true", help="run in small, as suits a CPU")
    parser.add_argument(
        "--jobs",
        type=int,
        default=min(os.cpu_count() or 1, _MOST_JOBS),
        metavar="N",
        help="how many cases that are not timed run at once; give 1 if processes cannot share the device",
    )
    arguments = parser.parse_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    cases = selected(arguments.only)
    arguments.out.mkdir(parents=True, exist_ok=True)
    # Otherwise the first process would take three quarters of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not check(cases, arguments.out / "accelerator.json", arguments.jobs, arguments.quick):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
