"""A run's position saved and resumed. It holds one row a node, so it may be resumed on another mesh."""

import dataclasses
import json
import os
import time
import warnings
from typing import Any

import jax
import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._driver.attempt import Position
from cold_jax._driver.history import History
from cold_jax._stopping.observer import InitialScales
from cold_jax._storage import fingerprint
from cold_jax._storage.checkpoint_folder import CheckpointFolder

FORMAT_VERSION = 1
_LEAST_SECONDS_APART = 2.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


def _named(carry: Any) -> dict[str, Any]:
    held = jax.tree.leaves_with_path({"state": carry.state, "anchor": carry.anchor})
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in held}


class Checkpoints:
    def __init__(self, folder: str | os.PathLike[str], placement: Placement, identity: dict[str, Any]) -> None:
        self._archive, self._placement, self._identity = CheckpointFolder(folder), placement, identity
        self._due = time.monotonic() + _LEAST_SECONDS_APART
        self._saved: tuple[int, int] | None = None

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, position: Position) -> None:
        began, attempt, carry = time.monotonic(), position.attempt, position.carry
        if self._saved == (attempt.number, position.step):
            return
        arrays = {
            **{
                name: self._placement.gather(leaf) if leaf.ndim else np.array(leaf)
                for name, leaf in _named(carry).items()
            },
            **{f"history-{name}": column for name, column in position.history.columns.items()},
            **{f"start-{name}": np.asarray(value) for name, value in position.initial._asdict().items()},
            "spent": np.array(carry.spent),
        }
        notes = {
            "version": FORMAT_VERSION,
            "identity": self._identity,
            "step": position.step,
            "origin": position.origin,
            "attempt": {name: getattr(attempt, name) for name in ("number", "smoothness", "boldness")},
            "parameters": [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(attempt.method)],
        }
        if not self._placement.spans_processes or jax.process_index() == 0:
            self._archive.write(json.dumps(notes), arrays)
        self._saved = (attempt.number, position.step)
        self._due = time.monotonic() + max(_LEAST_SECONDS_APART, _WORK_PER_SAVE * (time.monotonic() - began))

    def resume(self, fresh: Position, steps: int, every: int) -> Position:
        """The stored position, in the shapes of `fresh`; `fresh` itself if nothing is stored."""
        notes, arrays = self._latest() or ({"step": -1}, {})
        step, folder = notes["step"], self._archive.folder
        if self._placement.agree(step) != [step]:
            raise ValueError(
                f"The processes see different checkpoints in {folder}; it must be a folder that all share."
            )
        if step < 0:
            return fresh
        if step > steps:
            raise ValueError(f"The checkpoint in {folder} is at step {step:,}, beyond steps = {steps:,}; raise steps.")

        def section(prefix: str) -> dict[str, np.ndarray]:
            return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

        leaves = [
            self._placement.scatter(arrays[name], like) if like.ndim else arrays[name][()]
            for name, like in _named(fresh.carry).items()
        ]
        held = jax.tree.unflatten(
            jax.tree.structure({"state": fresh.carry.state, "anchor": fresh.carry.anchor}), leaves
        )
        carry = fresh.carry._replace(**held, step=np.int32(step), spent=arrays["spent"])
        parameters = [np.array(value) if isinstance(value, list) else value for value in notes["parameters"]]
        method = jax.tree.unflatten(jax.tree.structure(fresh.attempt.method), parameters)
        history = History(section("history-"))
        # A reading at this very step is taken again, against the tolerance of this call.
        history.forget_from(step)
        look_first = step % every == 0 or step in (steps, notes["origin"])
        attempt = dataclasses.replace(fresh.attempt, method=method, **notes["attempt"])
        initial = InitialScales(**{name: value[()] for name, value in section("start-").items()})
        return Position(attempt, notes["origin"], carry, initial, history, look_first)

    def _latest(self) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        folder, damaged = self._archive.folder, []
        for entry in self._archive.newest_first():
            try:
                text, arrays = self._archive.read(entry)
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
            self._archive.trust(entry)
            return notes, arrays
        if damaged:
            raise ValueError(
                f"Every checkpoint in {folder} is damaged: {', '.join(damaged)}. Nothing was changed; "
                "remove the folder to start again."
            )
        return None
