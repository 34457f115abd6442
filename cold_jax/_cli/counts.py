"""Count the rows of a fit over all its nodes. Two models can be compared only if these are the same."""

from typing import NamedTuple

import numpy as np

from cold_jax._cli.classes import Label
from cold_jax._cli.pool import Pool
from cold_jax._utils.formatting import format_count, printable
from cold_jax.data._dataset import ReadResult

_CLASSES_SHOWN = 10


class RowCounts(NamedTuple):
    """The rows of a fit, counted over all its nodes. The report gives each count under its field's name."""

    rows: int  # The rows, events and classes count only where the weight is above zero.
    events: int | None
    class_counts: list[int] | None
    rows_dropped: int  # Missing values cost these rows and cells, whatever their weight.
    cells_filled: int

    def describe(self, classes: list[Label] | None) -> str:
        text = f"The fit used {format_count(self.rows, 'row')}"
        if self.events is not None:
            text += f", with {format_count(self.events, 'event')}"
        if classes and self.class_counts:
            each = [f"{count:,} in class {name!r}" for name, count in zip(classes, self.class_counts, strict=True)]
            more = ", …" if len(each) > _CLASSES_SHOWN else ""
            text += f": {printable(', '.join(each[:_CLASSES_SHOWN]))}{more}"
        if not (self.rows_dropped or self.cells_filled):
            return f"{text}."
        dropped = format_count(self.rows_dropped, "row")
        filled = format_count(self.cells_filled, "cell")
        return f"{text}. For missing values, it dropped {dropped} and filled {filled}."


def count_rows(rows: ReadResult, targets: np.ndarray, classes: list[Label] | None, pool: Pool) -> RowCounts:
    """Count by one all-reduce. Where there are `classes`, the `targets` are positions among them."""
    has_weight = np.broadcast_to(rows.roles.get("weights", 1) > 0, targets.shape)
    is_event = rows.roles.get("event", 0) != 0
    own = [has_weight.sum(), np.count_nonzero(has_weight & is_event), np.count_nonzero(~rows.kept), rows.filled]
    if classes:
        own.extend(np.bincount(targets[has_weight], minlength=len(classes)))
    used, events, dropped, filled, *class_counts = pool.sum(np.array(own, np.int64)).tolist()
    return RowCounts(
        rows=used,
        events=events if "event" in rows.roles else None,
        class_counts=class_counts or None,
        rows_dropped=dropped,
        cells_filled=filled,
    )
