"""`cold-jax predict`."""

import argparse
from typing import Any

from cold_jax._cli import fitted, output
from cold_jax.data._internal import Spelled, read_alike


def run(arguments: argparse.Namespace) -> bool:
    output.protect([arguments.model, arguments.file], [arguments.out])
    model, status = fitted.load(arguments.model)
    spelled = Spelled(arguments.header, arguments.decimal, arguments.encoding)
    reading = read_alike(arguments.file, model.schema, arguments.target, spelled, arguments.missing, labelled=False)
    for note in reading.dataset.notes:
        output.note(note)
    if status != "converged":
        output.note(f"The model's run ended as {status}, so it may be far from the best one.")

    header, features = ["prediction"], reading.dataset.features
    if model.classes is None:
        rows: Any = ([score] for score in model.scores(features).tolist())
    else:
        chances, classes = model.probabilities(features), model.classes
        header += [f"probability_{name}" for name in classes]
        rows = ([classes[best], *row] for best, row in zip(chances.argmax(axis=1), chances.tolist(), strict=True))
    if not reading.kept.all():
        output.note("Those rows are empty in the output, which so stays in step with the file.")
    output.write_csv(arguments.out, header, (next(rows) if kept else [""] * len(header) for kept in reading.kept))
    return True
