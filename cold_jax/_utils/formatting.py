"""Format bit counts, lists of names and tables as text."""

import re
from collections.abc import Sequence
from typing import Any

# These are the control characters, with those that break a line or turn its direction.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file cannot steer the terminal."""
    return _CONTROLS.sub(lambda control: repr(control[0])[1:-1], text)


def format_bits(bits: float) -> str:
    for unit, size in (("Tbit", 1e12), ("Gbit", 1e9), ("Mbit", 1e6), ("kbit", 1e3)):
        if bits >= 0.9995 * size:
            return f"{bits / size:.3g} {unit}"
    return f"{bits:.0f} bit"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_names(names: Sequence[Any], most: int = 30) -> str:
    return ", ".join(map(repr, names[:most])) + f" and {len(names) - most:,} more" * (len(names) > most)


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table with its first column flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip() for first, *rest in lines
    )


def format_comparison(rows: Sequence[dict[str, Any]], metrics: Sequence[str] = (), **more: Sequence[str]) -> str:
    """Format the rows of `Comparison.table`. Any columns given in `more` replace the column of errors."""
    repeated, timed = all("runs" in row for row in rows), "seconds" in rows[0] and "seconds" not in metrics
    columns = {
        "method": [row["method"] for row in rows],
        "status": [row["status"] for row in rows],
        **({"converged": [f"{row['converged']} of {row['runs']}" for row in rows]} if repeated else {}),
        "steps": [f"{row['steps']:,}" for row in rows],
        "rounds": [f"{row['rounds']:,}" for row in rows],
        "gradients": [f"{row['gradient_evaluations']:,}" for row in rows],
        "bits": [format_bits(row["bits"]) for row in rows],
        **({"band": [" to ".join(map(format_bits, row["bits_band"])) for row in rows]} if repeated else {}),
        "busiest": [format_bits(row["max_bits"]) for row in rows],
        **({"seconds": [f"{row['seconds']:,.3g}" for row in rows]} if timed else {}),
        "saving": [_format_saving(row["saving"]) for row in rows],
        **(more or {"error": [f"{max(row['grad_norm'], row['consensus_error']):.1e}" for row in rows]}),
    }
    listed = [*columns.items(), *((name, [f"{row[name]:.4g}" for row in rows]) for name in metrics)]
    return format_table([name for name, _ in listed], list(zip(*(cells for _, cells in listed), strict=True)))


def _format_saving(ratio: float | None) -> str:
    if ratio is None:
        return "-"
    return f"{ratio:.1f}x" if round(ratio, 1) >= 1 else "none"


def estimate_columns(found: Any) -> dict[str, Any]:
    """Return the columns of an `Inference` by their titles."""
    titles = ("estimate", "std. error", "z" if found.degrees_of_freedom is None else "t", "p", "2.5%", "97.5%")
    return dict(
        zip(titles, (found.params, found.standard_errors, found.z, found.p_values, *found.intervals()), strict=True)
    )


def format_estimates(found: Any, names: Sequence[str], columns: dict[str, Any], *remarks: str, title: str = "") -> str:
    """Format a table of estimates, and below it what their `Inference` says of the fit."""
    formats = [{"estimate": ".6g", "z": ".2f", "t": ".2f", "p": ".2g"}.get(name, ".4g") for name in columns]
    rows = [[name, *map(format, row, formats)] for name, *row in zip(names, *columns.values(), strict=True)]
    fit = {"log-likelihood": found.log_likelihood, "deviance": found.deviance}
    totals = [f"The {name} is {value:,.7g}." for name, value in fit.items() if value is not None]
    if found.dispersion is not None:
        totals.append(f"The dispersion is {found.dispersion:,.3g}.")
    totals.append(f"The standard errors took {format_bits(found.bits)} a node.")
    return "\n".join([format_table([title, *columns], rows), "", *remarks, " ".join(totals), *found.notes])
