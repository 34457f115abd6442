"""Keep a site out of a study if what it would send could single out a few of its rows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cold_jax._inference.validity import FOR_CLASSES
from cold_jax._problem import oracle
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import Shards
from cold_jax._utils import checks

MIN_ROWS, MIN_COUNT = 10, 3


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """A site's owner sets these, and the study cannot."""

    min_rows: int
    min_count: int

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.count(name, value, at_least=0)

    def check_rows(self, rows: int) -> None:
        if rows < self.min_rows:
            raise ValueError(
                f"This site has {rows} rows that count, and takes part with no fewer than {self.min_rows}, since its "
                "sums would show too much of each. Its owner can lower that with min_rows=."
            )

    def check_counts(self, counts: Mapping[Any, int], what: str, advice: str) -> None:
        if rare := [(name, count) for name, count in counts.items() if 0 < count < self.min_count]:
            name, count = rare[0]
            raise ValueError(
                f"{name!r}, {what}, occurs in {count} of this site's rows, and fewer than {self.min_count} could be "
                f"singled out. {advice}. This site's owner can also lower the limit with min_count=."
            )

    def check_problem(self, problem: Problem) -> None:
        """Check what can be seen of a problem: its samples if it has any, and the classes of a built-in loss."""
        if not isinstance(data := problem.data, Shards):
            return
        rows = np.asarray(data.count).item()
        self.check_rows(rows)
        if oracle.score_loss(problem) in FOR_CLASSES:
            padded = np.asarray(jax.tree.leaves(data.samples[1])[0]).ravel()
            labels = padded[:rows].astype(int).clip(min=0)  # A sign of −1 is class 0.
            self.check_counts(dict(enumerate(np.bincount(labels).tolist())), "a class", "Merge rare classes")
