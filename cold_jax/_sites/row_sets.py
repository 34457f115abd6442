"""Remember which rows a site has used, and refuse a set that differs from an earlier one by a few.

The difference between the sums over two such sets is those few rows.
"""

import datetime
import io
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cold_jax._sites.keys import KeyPair
from cold_jax._utils.output_file import open_output

FORMAT_VERSION = 1


class RowSet(NamedTuple):
    """The rows of one fit, as sorted digests. Some sums skip the rows without weight, so both sets are compared."""

    weighted: np.ndarray  # The rows whose weight is above zero enter the loss.
    kept: np.ndarray  # All rows that were kept, whatever their weight, enter the means that fill missing values.


def sparse_rows(matrix: sparse.csr_array) -> Iterator[bytes]:
    """Yield the bytes of each row of a CSR matrix."""
    columns = matrix.indices.astype(np.int64)
    for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        yield columns[start:end].tobytes() + matrix.data[start:end].tobytes()


class RowSets:
    """The sets of rows that a site has used, each in a file of a folder beside its key."""

    def __init__(self, key_file: Path, key: KeyPair, min_count: int) -> None:
        self._folder = key_file.with_name(f"{key_file.name}.rows")
        self._key = key
        self._min_count = min_count

    def digests(self, rows: Iterable[bytes]) -> np.ndarray:
        return np.fromiter((self._key.digest(b"row", row) for row in rows), np.int64)

    def check(self, rows: RowSet) -> None:
        if self._min_count <= 1:
            return
        for file in sorted(self._folder.glob("*.npz")):
            earlier = self._read(file)
            counts = [_differing_rows(rows.weighted, earlier.weighted), _differing_rows(rows.kept, earlier.kept)]
            few = [count for count in counts if 0 < count < self._min_count]
            if few:
                day = datetime.date.fromtimestamp(file.stat().st_mtime)
                raise ValueError(
                    f"This site's rows differ in just {few[0]} from those that it used on {day}, as {file} shows, so "
                    "the two sets of sums would give the difference away. Use the same rows as then: leave out the "
                    "same ones, or fill missing values in. This site's owner can also lower the limit with min_count=."
                )

    def admit(self, rows: RowSet) -> None:
        """Check a set of rows, and note that it is about to be used."""
        self.check(rows)
        digest = self._key.digest(b"set", rows.weighted.tobytes() + rows.kept.tobytes())
        file = self._folder / f"{digest:015x}.npz"
        try:
            if not file.exists():
                self._folder.mkdir(0o700, exist_ok=True)
                with open_output(file) as output:
                    np.savez(output, version=FORMAT_VERSION, weighted=rows.weighted, kept=rows.kept)
        except OSError as error:
            if self._min_count > 1:
                raise ValueError(
                    f"Cannot note this site's rows in {self._folder}: {error.strerror}. Keep the key in a folder that "
                    "you may write to, or make that name a link to one."
                ) from None

    def _read(self, file: Path) -> RowSet:
        try:
            with np.load(io.BytesIO(file.read_bytes())) as stored:
                if stored["version"] == FORMAT_VERSION:
                    return RowSet(stored["weighted"], stored["kept"])
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            pass
        raise ValueError(f"{file} is damaged, or is from a newer release. Without it, the site forgets those rows.")


def _differing_rows(ours: np.ndarray, theirs: np.ndarray) -> int:
    """Count the rows that only one side has. Rows that are alike count as often as they occur."""
    _, which = np.unique(np.concatenate([ours, theirs]), return_inverse=True)
    signs = np.repeat([1, -1], [len(ours), len(theirs)])
    differences = np.bincount(which, signs)
    return int(abs(differences).sum())
