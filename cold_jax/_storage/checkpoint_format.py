"""What a checkpoint holds, and its names on disk. It has one row a node, so that any mesh can resume it."""

import dataclasses
import json
import os
import warnings
from typing import Any

import numpy as np

from cold_jax._storage import fingerprint
from cold_jax._storage.checkpoint_folder import CheckpointFolder

FORMAT_VERSION = 2

Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """A run between two steps, as plain host values. The keys of its dicts are part of the format."""

    step: int
    spent: np.ndarray
    state: Arrays  # by path, such as "state-psi-value" or "anchor-x"
    history: Arrays
    recollection: Arrays  # of the nodes' reviews; empty if they have yet to begin
    metric: Arrays  # empty for the user's own coordinates
    first_point: np.ndarray  # of the attempt
    parameters: list[Any]  # the leaves of the method
    back_offs: int
    attempt_began: int
    smoothness: float
    boldness: float


def _encoded(checkpoint: Checkpoint, identity: dict[str, Any]) -> tuple[dict[str, Any], Arrays]:
    notes = {
        "version": FORMAT_VERSION,
        "identity": identity,
        "step": checkpoint.step,
        "origin": checkpoint.attempt_began,
        "attempt": {name: getattr(checkpoint, name) for name in ("back_offs", "smoothness", "boldness")},
        "parameters": [np.asarray(leaf).tolist() for leaf in checkpoint.parameters],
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


def _decoded(notes: dict[str, Any], arrays: Arrays) -> Checkpoint:
    if notes["version"] == 1:
        notes, arrays = _from_version_1(notes, arrays)

    def section(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    return Checkpoint(
        step=notes["step"],
        spent=arrays["spent"],
        state={name: array for name, array in arrays.items() if name.startswith(("state-", "anchor-", "trail-"))},
        history=section("history-"),
        recollection=section("review-"),
        metric=section("metric-"),
        first_point=arrays["start-point"],
        parameters=[np.array(value) if isinstance(value, list) else value for value in notes["parameters"]],
        back_offs=notes["attempt"]["back_offs"],
        attempt_began=notes["origin"],
        smoothness=notes["attempt"]["smoothness"],
        boldness=notes["attempt"]["boldness"],
    )


class CheckpointStore:
    """The checkpoints of the one run whose fingerprint is `identity`."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self._folder, self._identity = CheckpointFolder(folder), identity
        self.path = self._folder.path

    def save(self, checkpoint: Checkpoint) -> None:
        notes, arrays = _encoded(checkpoint, self._identity)
        self._folder.write(json.dumps(notes), arrays)

    def latest(self) -> Checkpoint | None:
        """The newest that is whole, or None in an empty folder. Another run's is refused."""
        folder, damaged = self.path, []
        for entry in self._folder.newest_first():
            try:
                text, arrays = self._folder.read(entry)
            except (OSError, ValueError) as error:
                damaged.append(f"{entry.name} ({type(error).__name__})")
                continue
            notes = json.loads(text)
            if notes["version"] > FORMAT_VERSION:
                raise ValueError(f"The checkpoint in {folder} has format version {notes['version']}; upgrade cold-jax.")
            if found := fingerprint.differences(notes["identity"], self._identity):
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
            return _decoded(notes, arrays)
        if damaged:
            raise ValueError(
                f"Every checkpoint in {folder} is damaged: {', '.join(damaged)}. Nothing was changed; "
                "remove the folder to start again."
            )
        return None
