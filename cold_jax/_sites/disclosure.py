"""Keep a site out of a study if what it would send could single out a few of its rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from cold_jax._utils import checks

MIN_ROWS = 10
MIN_COUNT = 3
MAX_LEVELS = 40
_FEW_LEVELS = 5  # So few levels are no list of names, however small they are.


class Columns(NamedTuple):
    """Some of the columns that a site sums over, with the title by which a message calls each."""

    matrix: np.ndarray | jax.Array | sparse.csr_array
    titles: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """The limits on what may leave a site. Its owner sets them, and the study cannot."""

    min_rows: int = MIN_ROWS
    min_count: int = MIN_COUNT
    max_levels: int = MAX_LEVELS

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.count(name, value, at_least=0)

    def check_rows(self, rows: int) -> None:
        if rows < self.min_rows:
            raise ValueError(
                f"This site has {rows} rows that count, and takes part with no fewer than {self.min_rows}, since its "
                "sums would show too much of each. Its owner can lower that with min_rows=."
            )

    def check_counts(self, counts: Mapping[str, int] | Mapping[float, int], what: str, advice: str) -> None:
        for name, count in counts.items():
            if 0 < count < self.min_count:
                raise ValueError(
                    f"{name!r}, {what}, occurs in {count} of this site's rows, and fewer than {self.min_count} could "
                    f"be singled out. {advice}. This site's owner can also lower the limit with min_count=."
                )

    def check_levels(self, counts: Mapping[str, int] | Mapping[float, int], title: str, advice: str) -> None:
        """Refuse many small levels, which may be people's names. Each would be sent, and would get a coefficient."""
        levels = sum(count > 0 for count in counts.values())
        rows = sum(counts.values())
        found = f"{title} has {levels:,} levels in {rows:,} of this site's rows, so it may name people"
        if levels > self.max_levels:
            raise ValueError(
                f"{found}, and at most {self.max_levels} may leave the site. {advice}. This site's owner can also "
                "allow more with max_levels=."
            )
        if levels > _FEW_LEVELS and rows < self.min_rows * levels:
            raise ValueError(
                f"{found}, and a level must have {self.min_rows} rows on average. {advice}. This site's owner can also "
                "lower the limit with min_rows=."
            )

    def check_columns(self, blocks: Sequence[Columns], advice: str) -> None:
        """Refuse a column that is constant but for a few rows. Its products with the others add up those rows alone."""
        if self.min_count <= 1:
            return
        rare = []
        for matrix, titles in blocks:
            odd = _odd_rows(matrix, self.min_count)
            is_rare = (odd > 0) & (odd < self.min_count)
            rare += [(titles[column], odd[column]) for column in np.flatnonzero(is_rare).tolist()]
        if not rare:
            return
        title, count = rare[0]
        more = f" So it is with {len(rare):,} columns in all." if len(rare) > 1 else ""
        raise ValueError(
            f"All but {count} of this site's rows are alike in {title}, or have no value there, and fewer than "
            f"{self.min_count} could be singled out.{more} {advice}. Images and text nearly always have such columns, "
            "and this site's owner can lower the limit with min_count=."
        )

    def allows_hessian(self, parameters: int, rows: int) -> bool:
        """With nearly as many parameters as rows, a Hessian has enough numbers to work out the rows."""
        return self.min_count <= 1 or self.min_count * parameters <= rows

    def check_hessian(self, parameters: int, rows: int, advice: str) -> None:
        if not self.allows_hessian(parameters, rows):
            raise ValueError(
                f"A summary sends this site's Hessian, which for {parameters:,} parameters would show too much of its "
                f"{rows:,} rows: it needs {self.min_count} rows for each parameter. {advice}. This site's owner can "
                "also lower the limit with min_count=."
            )


def _odd_rows(matrix: np.ndarray | jax.Array | sparse.csr_array, limit: int) -> np.ndarray:
    """Count each column's rows that differ from its commonest value. Counts of `limit` or more may be too high.

    If fewer than `limit` rows differ, one of the first `limit` rows has the commonest value.
    """
    first_rows = range(min(limit, matrix.shape[0]))
    count_unlike = _sparse_rows_unlike if sparse.issparse(matrix) else _dense_rows_unlike
    return np.min([count_unlike(matrix, row) for row in first_rows], axis=0)


def _dense_rows_unlike(matrix: np.ndarray | jax.Array, row: int) -> np.ndarray:
    """Count in each column the rows whose value is not that of `row`."""
    return np.asarray((matrix != matrix[row]).sum(axis=0))


def _sparse_rows_unlike(matrix: sparse.csr_array, row: int) -> np.ndarray:
    rows, width = matrix.shape
    values = matrix[[row]].toarray()[0]
    entries = matrix.tocoo()
    is_unlike = entries.data != values[entries.col]
    unlike_entries = np.bincount(entries.col[is_unlike], minlength=width)
    zeros = rows - np.bincount(entries.col, minlength=width)
    return unlike_entries + np.where(values != 0, zeros, 0)
