"""When a run is saved, and how its state goes to a checkpoint and comes back."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._driver.history import History
from cold_jax._driver.run_state import RunState
from cold_jax._simulation import Carry
from cold_jax._stopping.observer import InitialScales
from cold_jax._storage.checkpoint_format import Checkpoint, CheckpointStore

_LEAST_SECONDS_APART = 2.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


def _by_path(carry: Carry) -> tuple[dict[str, Any], Any]:
    """The arrays of the method's state and the anchor, and the structure that puts them together again."""
    leaves, structure = jax.tree.flatten_with_path({"state": carry.state, "anchor": carry.anchor})
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}, structure


class Checkpointing:
    def __init__(self, store: CheckpointStore, placement: Placement) -> None:
        self._store, self._placement = store, placement
        self._due = time.monotonic() + _LEAST_SECONDS_APART
        self._saved: tuple[int, int] | None = None

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, run: RunState) -> None:
        began, choice, placement = time.monotonic(), run.choice, self._placement
        if self._saved == (choice.attempt, run.step):
            return
        leaves, _ = _by_path(run.carry)
        # Every process takes part in gathering, though only one writes.
        checkpoint = Checkpoint(
            step=run.step,
            spent=np.array(run.carry.spent),
            state={path: placement.gather(leaf) if leaf.ndim else np.array(leaf) for path, leaf in leaves.items()},
            history=run.history.columns,
            initial_scales={name: np.asarray(value) for name, value in run.initial._asdict().items()},
            parameters=jax.tree.leaves(choice.method),
            attempt=choice.attempt,
            attempt_began=run.attempt_began,
            smoothness=choice.smoothness,
            boldness=choice.boldness,
        )
        if not placement.spans_processes or jax.process_index() == 0:
            self._store.save(checkpoint)
        self._saved = (choice.attempt, run.step)
        self._due = time.monotonic() + max(_LEAST_SECONDS_APART, _WORK_PER_SAVE * (time.monotonic() - began))

    def resume(self, fresh: RunState, steps: int, every: int) -> RunState:
        """The stored run, in the shapes of `fresh`; `fresh` itself if nothing is stored."""
        stored, folder = self._store.latest(), self._store.path
        step = -1 if stored is None else stored.step
        if self._placement.agree(step) != [step]:
            raise ValueError(
                f"The processes see different checkpoints in {folder}; it must be a folder that all share."
            )
        if stored is None:
            return fresh
        if step > steps:
            raise ValueError(f"The checkpoint in {folder} is at step {step:,}, beyond steps = {steps:,}; raise steps.")
        history = History(stored.history)
        # A reading at this very step is taken again, against the tolerance of this call.
        history.forget_from(step)
        return RunState(
            choice=dataclasses.replace(
                fresh.choice,
                method=jax.tree.unflatten(jax.tree.structure(fresh.choice.method), stored.parameters),
                attempt=stored.attempt,
                smoothness=stored.smoothness,
                boldness=stored.boldness,
            ),
            attempt_began=stored.attempt_began,
            carry=self._placed(stored, fresh.carry),
            initial=InitialScales(**{name: value[()] for name, value in stored.initial_scales.items()}),
            history=history,
            reading_due=step % every == 0 or step in (steps, stored.attempt_began),
        )

    def _placed(self, stored: Checkpoint, fresh: Carry) -> Carry:
        import chex  # only here, so that other runs do not pay for loading it

        wanted, structure = _by_path(fresh)
        found = {
            path: self._placement.scatter(stored.state[path], like) if like.ndim else stored.state[path][()]
            for path, like in wanted.items()
            if path in stored.state
        }
        try:
            chex.assert_trees_all_equal_shapes(found, wanted)
        except AssertionError as error:
            lacking = ", ".join(path for path in wanted if path not in found)
            raise ValueError(
                f"The checkpoint in {self._store.path} does not fit the state that the method's init now returns. "
                f"Nothing was changed; use another folder. {f'It lacks {lacking}.' if lacking else error}"
            ) from error
        return Carry(**structure.unflatten(found.values()), step=np.int32(stored.step), spent=stored.spent)
