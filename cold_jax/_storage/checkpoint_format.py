"""What a checkpoint holds, and its names on disk. It says which row is which node's, so any mesh can resume it."""

import dataclasses
import json
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._storage import fingerprint
from cold_jax._storage.checkpoint_folder import CheckpointFolder

FORMAT_VERSION = 5
_STATE = ("state-", "anchor-", "trail-")
_LINKS = "links-"  # under faults; every process has all of them
_REVIEWED_ROWS = "review-rows"
_BY_NODE = ("review-speeds", "review-fastest")  # small, and stored whole with the node as their last axis

Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """A run between two steps, as this process knows it. The keys of its dicts are part of the format.

    `state` is saved from the devices, and read back with a row for each node that this process holds or hears.
    """

    step: int
    spent: np.ndarray
    state: dict[str, Any]  # by path, such as "state-psi-value" or "anchor-x"
    history: Arrays
    recollection: Arrays  # of the nodes' reviews; empty if they have yet to begin
    metric: Arrays  # empty for the user's own coordinates
    first_point: np.ndarray  # of the attempt
    parameters: list[Any]  # the leaves of the method
    counts: list[int]  # its static ones, such as its local steps; empty up to version 3
    back_offs: int
    attempt_began: int
    smoothness: float
    boldness: float


def _has_rows(name: str) -> bool:
    return name.startswith((*_STATE, _REVIEWED_ROWS))


def _encoded(checkpoint: Checkpoint, identity: dict[str, Any]) -> tuple[dict[str, Any], Arrays]:
    notes = {
        "version": FORMAT_VERSION,
        "identity": identity,
        "step": checkpoint.step,
        "origin": checkpoint.attempt_began,
        "attempt": {name: getattr(checkpoint, name) for name in ("back_offs", "smoothness", "boldness")},
        "parameters": [np.asarray(leaf).tolist() for leaf in checkpoint.parameters],
        "counts": checkpoint.counts,
    }
    arrays = {
        **checkpoint.state,
        **{f"history-{name}": column for name, column in checkpoint.history.items()},
        **{f"review-{name}": value for name, value in checkpoint.recollection.items()},
        **{f"metric-{name}": value for name, value in checkpoint.metric.items()},
        "start-point": checkpoint.first_point,
        "spent": checkpoint.spent,
    }
    return notes, arrays


def _from_version_1(notes: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It has no metric, trail or reviews, and its history holds each error's round-off in place of their excess."""
    arrays = dict(arrays)
    with np.errstate(all="ignore"):
        slope = arrays["history-grad_norm"] / arrays.pop("history-grad_floor")
        excess = np.fmax(slope, arrays["history-consensus_error"] / arrays.pop("history-consensus_floor"))
    arrays |= {"history-excess": excess, "history-estimate": np.full(len(excess), np.nan)}
    arrays |= {"trail-mark": arrays["state-x"], "trail-length": np.zeros_like(arrays["state-x"][:, 0])}
    return {**notes, "attempt": {**notes["attempt"], "back_offs": notes["attempt"]["number"] - 1}}, arrays


def _identity(notes: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """Up to version 3, `AutoCOLD()` held four local steps where it now holds None. So four may have meant either."""
    stored, method, now = notes["identity"], notes["identity"]["method"] or {}, current["method"] or {}
    is_default = method.get("class") == "AutoCOLD" and method["fields"]["local_steps"] == 4
    if notes["version"] > 3 or not is_default or now.get("fields", {}).get("local_steps") is not None:
        return stored
    return {**stored, "method": {**method, "fields": {**method["fields"], "local_steps": None}}}


def _decoded(notes: dict[str, Any], arrays: Arrays) -> Checkpoint:
    if notes["version"] == 1:
        notes, arrays = _from_version_1(notes, arrays)

    def section(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    return Checkpoint(
        step=notes["step"],
        spent=arrays["spent"],
        state={name: array for name, array in arrays.items() if name.startswith((*_STATE, _LINKS))},
        history=section("history-"),
        recollection=section("review-"),
        metric=section("metric-"),
        first_point=arrays["start-point"],
        parameters=[np.array(value) if isinstance(value, list) else value for value in notes["parameters"]],
        counts=notes["counts"] if notes["version"] > 3 else [],
        back_offs=notes["attempt"]["back_offs"],
        attempt_began=notes["origin"],
        smoothness=notes["attempt"]["smoothness"],
        boldness=notes["attempt"]["boldness"],
    )


class CheckpointStore:
    """The checkpoints of the one run whose fingerprint is `identity`."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any], placement: Placement) -> None:
        self._folder, self._identity, self._placement = CheckpointFolder(folder, placement), identity, placement
        self.path = self._folder.path

    def save(self, checkpoint: Checkpoint) -> None:
        notes, arrays = _encoded(checkpoint, self._identity)
        arrays = {name: self._for_storage(name, array) for name, array in arrays.items()}
        text = np.frombuffer(json.dumps(notes).encode(), np.uint8)
        self._folder.write({**arrays, "notes": text, "nodes": self._placement.stored_nodes})

    def _for_storage(self, name: str, array: Any) -> Any:
        if name in _BY_NODE:
            return np.ascontiguousarray(self._placement.everyones(array.T).T)
        return self._placement.for_storage(array) if _has_rows(name) and array.ndim else np.array(array)

    def _own_share(self, arrays: Arrays, large: list[str], read: Callable[[list[str]], Arrays]) -> Arrays:
        """With the `large` arrays read one by one, so that no process holds everyone's whole state."""
        placement = self._placement
        stored = arrays.get("nodes", np.arange(placement.size))  # versions 1 and 2 have the rows in order
        row_of = np.argsort(stored)[-placement.size :]

        def mine(name: str, array: np.ndarray) -> np.ndarray:
            if name in _BY_NODE:
                return array[..., placement.nodes]
            if not _has_rows(name) or array.shape[:1] != stored.shape:
                return array
            return array[row_of[placement.nodes if name == _REVIEWED_ROWS else placement.heard]]

        share = {name: mine(name, array) for name, array in arrays.items()}
        return share | {name: mine(name, read([name])[name]) for name in large}

    def latest(self) -> Checkpoint | None:
        """The newest that is whole, or None in an empty folder. Another run's is refused."""
        folder, damaged = self.path, []
        for entry in self._folder.newest_first():
            try:
                names, read = self._folder.open(entry)
                large = [name for name in names if self._placement.spans_processes and _has_rows(name)]
                arrays = read([name for name in names if name not in large])
            except (OSError, ValueError) as error:
                damaged.append(f"{entry.name} ({type(error).__name__})")
                continue
            notes = json.loads(arrays["notes"].tobytes())
            if notes["version"] > FORMAT_VERSION:
                raise ValueError(f"The checkpoint in {folder} has format version {notes['version']}; upgrade cold-jax.")
            if found := fingerprint.differences(_identity(notes, self._identity), self._identity):
                raise ValueError(
                    f"The checkpoint in {folder} belongs to another run. It differs in {', '.join(found)}. "
                    "Nothing was changed; use another folder."
                )
            if damaged:
                warnings.warn(
                    f"Checkpoint {', '.join(damaged)} in {folder} is damaged; resuming from the one before, at step "
                    f"{notes['step']:,}.",
                    RuntimeWarning,
                    stacklevel=6,
                )
            self._folder.trust(entry)
            return _decoded(notes, self._own_share(arrays, large, read))
        if damaged:
            raise ValueError(
                f"Every checkpoint in {folder} is damaged: {', '.join(damaged)}. Nothing was changed; "
                "remove the folder to start again."
            )
        return None
