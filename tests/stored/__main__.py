"""`python -m tests.stored` makes the samples that calls.py lists and that do not exist yet."""

import hashlib
import json
import shutil
import warnings
from pathlib import Path

import jax

import cold_jax as cj
from tests.stored.calls import CALLS


def tidy(checkpoint):
    """Keep the last save only, and take the maker's path out of Orbax's marker, whose text nothing reads."""
    *earlier, last = sorted(checkpoint.iterdir())
    for save in earlier:
        shutil.rmtree(save)
    if (marker := last / "commit_success.txt").exists():
        marker.write_text(marker.read_text().partition(" to ")[0])
        checksums = json.loads((last / "checksums.json").read_text())
        checksums[marker.name] = hashlib.sha256(marker.read_bytes()).hexdigest()
        (last / "checksums.json").write_text(json.dumps(checksums))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    warnings.simplefilter("ignore", cj.ConvergenceWarning)
    for name, call in CALLS.items():
        if not (folder := Path(__file__).parent / name).exists():
            solution = call.as_stored(folder / "checkpoint")
            solution.save(folder / "solution.npz")
            tidy(folder / "checkpoint")
            print(f"{name}: {solution.message}")
