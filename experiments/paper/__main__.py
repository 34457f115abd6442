"""python -m experiments.paper [--mnist FOLDER] [--quick] [--out FOLDER]"""

import argparse
import dataclasses
import warnings
import zlib
from pathlib import Path

import numpy as np
from tqdm import tqdm

import cold_jax as cj
from experiments.paper import report, runs
from experiments.paper.plan import AVERAGING, OPTIMISATION, QUICK, TOL, Plan
from experiments.store import Store


def _images(arguments: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    if not arguments.quick:
        return cj.data.load_mnist(arguments.mnist)
    from sklearn.datasets import load_digits

    features, labels = load_digits(return_X_y=True)
    return (features[:400] / 32).astype(np.float32), labels[:400]


def _code_checksum() -> int:
    """Of all that a run depends on, so that one evaluation never mixes two versions."""
    library = (path for path in Path(cj.__file__).parent.rglob("*") if path.suffix in (".py", ".h", ".cc"))
    sources = [*sorted(library), *(Path(__file__).with_name(name) for name in ("plan.py", "runs.py"))]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description="Check the paper's experiments.")
    parser.add_argument("--mnist", metavar="FOLDER", help="MNIST's IDX files (default: download them)")
    parser.add_argument("--quick", action="store_true", help="a small likeness on scikit-learn's digits")
    parser.add_argument("--out", type=Path, help="for figures, results and finished runs (default: under runs/)")
    arguments = parser.parse_args()
    plan = QUICK if arguments.quick else Plan()
    out = arguments.out or Path("runs", "paper-quick" if arguments.quick else "paper")
    try:
        features, labels = _images(arguments)
    except (ImportError, OSError, ValueError) as error:
        raise SystemExit(f"{error} Here, pass --mnist FOLDER.") from error
    store = Store(out, {**dataclasses.asdict(plan), "data": zlib.crc32(features.data), "code": _code_checksum()})
    work = [(runs.averaging(plan), AVERAGING), (runs.classification(features, labels, plan), OPTIMISATION)]

    # That some pairs converge at no setting is a finding, which the results record.
    warnings.simplefilter("ignore", cj.ConvergenceWarning)
    with tqdm(total=plan.graphs * len(AVERAGING + OPTIMISATION), unit="run", miniters=1) as bar:
        for task, entries in work:
            for entry in entries:
                bar.set_description(entry.name)
                runs.run_entry(entry, task, plan, store, bar.update)
    store["averaging spread"] = work[0][0].tol / TOL
    report.write(store, plan, out)


if __name__ == "__main__":
    main()
