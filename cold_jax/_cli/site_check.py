"""Tell an owner what a study would send from their file, so that they can approve it before any link is opened."""

import argparse
import contextlib
from typing import TypedDict

from cold_jax._cli import setting
from cold_jax._cli.own_file import OwnColumn, OwnFile
from cold_jax._utils.formatting import format_count, format_names

_KINDS = {"empty": "empty here", "identifiers": "dates or identifiers here"}


class ColumnText(TypedDict):
    """The text of one column that could leave the site."""

    name: str
    role: str
    kind: str
    unit: str
    categories: list[str]


class Disclosure(TypedDict):
    """The report of `--check`, as `--json` prints it."""

    rows: int
    format: str
    columns: list[ColumnText]
    classes: list[float] | None
    sums: list[str]
    masked: bool


def disclosure_of(own: OwnFile, masked: bool) -> Disclosure:
    """Return all text of the file that could leave the site, and the kinds of sums that would."""
    return {
        "rows": int(own.alone.kept.sum()),
        "format": own.format,
        "columns": [_text_of(own, column) for column in own.columns],
        "classes": own.classes,
        "sums": _sums(own.arguments),
        "masked": masked,
    }


def as_text(disclosure: Disclosure) -> str:
    rows = format_count(disclosure["rows"], "row")
    lines = [
        f"Nothing has been sent. The study would use {rows} of this file, which keep within this site's limits.",
        "",
        f"The other sites would learn that the file is {disclosure['format']}.",
    ]
    if disclosure["columns"]:
        lines.append("Once digests show that they all have these columns, this text would leave the site:")
        lines += [f"  {_described(column)}" for column in disclosure["columns"]]
    if classes := disclosure["classes"]:
        lines.append(f"So would the target's values: {format_names(classes, len(classes))}")
    if disclosure["masked"]:
        lines += [
            "",
            "These sums over its rows would leave the site masked, so the others would learn only the totals:",
        ]
    else:
        lines += ["", "These sums over its rows would leave the site, and the run would not be masked:"]
    lines += [f"  {text}" for text in disclosure["sums"]]
    lines += ["", "The limits are applied again once the other sites' categories are known."]
    return "\n".join(lines)


def _text_of(own: OwnFile, column: OwnColumn) -> ColumnText:
    categories = []
    if column.role in ("", "target"):
        # Even a column of numbers sends its values if another site has categories there, and if the limits allow.
        with contextlib.suppress(ValueError):
            categories = own.categories(column)
    schema = column.schema
    return {
        "name": schema.name,
        "role": column.role,
        "kind": column.kind,
        "unit": schema.unit,
        "categories": categories,
    }


def _described(column: ColumnText) -> str:
    text = repr(column["name"])
    if column["role"]:
        text += f", the {column['role']}"
    text += f": {_KINDS.get(column['kind'], column['kind'])}"
    if column["unit"]:
        text += f" in {column['unit']!r}"
    if not column["categories"]:
        return text
    values = format_names(column["categories"], len(column["categories"]))
    if column["kind"] in ("categories", "booleans"):
        return f"{text} {values}"
    return f"{text}, and if another site has categories there, the values {values}"


def _sums(study: argparse.Namespace) -> list[str]:
    sums = [
        "The numbers of rows, of those in each class or with an event, of those dropped, and of cells filled",
        "Each feature's count and sum, and its spread, or in a LIBSVM file a bound on its entries",
        "The target's sum, or the counts that find its median, to start the intercept",
    ]
    if study.weights is not None:
        sums.append("The weights' sum, and whether any is a fraction")
    sums += [
        f"In every step of the method {setting.method_to_fit(study)}, the loss and a gradient or an iterate",
        "Products of the Hessian with vectors, to estimate the error",
    ]
    if study.summary:
        sums.append("The whole Hessian and the log-likelihood, and for counts Pearson's χ²")
    else:
        sums.append("The whole Hessian, if the run is slow and every site has enough rows for it")
    if study.robust or (study.summary and study.weights is not None):
        sums.append("For robust standard errors, the products of the rows' gradients")
    return sums
