"""A case is one check or measurement, and its record says how it went and on which device."""

import dataclasses
import importlib.metadata
import platform
import time
import traceback
from collections.abc import Callable
from typing import Literal, NotRequired, TypedDict

import jax
from threadpoolctl import threadpool_limits

import cold_jax as cj
from cold_jax._utils.jax_versions import enable_x64

Figures = dict[str, float]
Status = Literal["passed", "missed", "failed", "skipped"]


class Record(TypedDict):
    """A case has *failed* if it gave a wrong answer or none, and has *missed* if a figure is above its target."""

    status: Status
    message: NotRequired[str]
    figures: NotRequired[Figures]
    targets: NotRequired[Figures]
    seconds: NotRequired[float]
    quick: NotRequired[bool]
    device: NotRequired[str]
    versions: NotRequired[dict[str, str]]


class Skipped(Exception):
    """The case cannot run on this machine, for the reason given."""


@dataclasses.dataclass(frozen=True)
class Case:
    """`measure` takes whether to run in small, and raises an error if an answer is wrong."""

    name: str
    measure: Callable[[bool], Figures]
    x64: bool = False
    targets: Figures = dataclasses.field(default_factory=dict)  # They bound figures at full size on a GPU.
    alone: bool = False  # If true, the case has a fresh process and the device to itself.

    def run(self, quick: bool) -> Record:
        """Run the case in this process."""
        began = time.perf_counter()
        try:
            # Cases that run side by side would each start a thread of BLAS for every core.
            with enable_x64(self.x64), threadpool_limits(None if self.alone else 1):
                record = self._judged(self.measure(quick), quick)
        except Skipped as reason:
            record = Record(status="skipped", message=str(reason))
        except Exception:
            record = Record(status="failed", message=traceback.format_exc())
        record["seconds"] = round(time.perf_counter() - began, 1)
        record["quick"] = quick
        record["device"] = jax.devices()[0].device_kind
        record["versions"] = _versions()
        return record

    def _judged(self, figures: Figures, quick: bool) -> Record:
        rounded = {name: float(f"{value:.4g}") for name, value in figures.items()}
        if quick or jax.default_backend() != "gpu" or not self.targets:
            return Record(status="passed", figures=rounded)
        is_met = all(figures[name] <= most for name, most in self.targets.items())
        return Record(status="passed" if is_met else "missed", figures=rounded, targets=self.targets)


def require(condition: object, message: str) -> None:
    """Fail the case unless the condition holds. Unlike `assert`, this is not removed by `python -O`."""
    if not condition:
        raise AssertionError(message)


def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    runtime = " ".join(jax.devices()[0].client.platform_version.split())
    return {"cold-jax": cj.__version__, "python": platform.python_version(), **packages, "runtime": runtime}
