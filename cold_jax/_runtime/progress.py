"""Show a progress bar for a long run, if a person is watching."""

import sys
import warnings
from typing import Self

import jax


def _is_watched() -> bool:
    """Tell whether the output goes to a notebook or a terminal."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return True
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))


class Progress:
    """With `wanted=None`, a bar appears after one second in a terminal or notebook, and never in piped output."""

    def __init__(self, wanted: bool | None, total: int | None, label: str, unit: str = "step") -> None:
        self._bar = None
        is_shown = _is_watched() if wanted is None else wanted
        if is_shown and jax.process_index() == 0:
            with warnings.catch_warnings(action="ignore"):  # tqdm asks for ipywidgets, but its text bar does as well.
                from tqdm.auto import tqdm
            self._bar = tqdm(total=total, desc=label, unit=unit, delay=0 if wanted else 1, leave=bool(wanted))

    def show(self, done: int, note: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
