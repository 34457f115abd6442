"""When a run is saved, and how its state goes to a checkpoint and comes back."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._driver.history import History
from cold_jax._driver.parameter_choice import ParameterChoice
from cold_jax._driver.reviewer import Restart
from cold_jax._driver.run_state import RunState
from cold_jax._module import StaticCount, static_counts, with_counts
from cold_jax._problem import metric
from cold_jax._simulation import Carry
from cold_jax._storage.checkpoint_format import Checkpoint, CheckpointStore
from cold_jax.methods._internal import in_metric

_LEAST_SECONDS_APART = 2.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time
_STORED = ("state", "anchor", "trail", "links")


def _by_path(carry: Carry) -> tuple[dict[str, Any], Any]:
    """The carry's arrays, and the structure that puts them together again."""
    leaves, structure = jax.tree.flatten_with_path({name: getattr(carry, name) for name in _STORED})
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}, structure


class Checkpointing:
    def __init__(self, store: CheckpointStore, placement: Placement) -> None:
        self._store, self._placement = store, placement
        self._due = time.monotonic() + _LEAST_SECONDS_APART
        self._saved: tuple[int, int] | None = None

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, run: RunState) -> None:
        began, choice = time.monotonic(), run.choice
        if self._saved == (run.attempt_began, run.step):
            return
        checkpoint = Checkpoint(
            step=run.step,
            spent=np.array(run.carry.spent),
            state=_by_path(run.carry)[0],
            history=run.history.columns,
            recollection=run.recollection,
            metric=metric.as_arrays(choice.metric),
            first_point=np.asarray(run.initial.point),
            parameters=jax.tree.leaves(choice.method),
            counts=static_counts(choice.method),
            back_offs=choice.back_offs,
            attempt_began=run.attempt_began,
            smoothness=choice.smoothness,
            boldness=choice.boldness,
        )
        self._store.save(checkpoint)
        self._saved = (run.attempt_began, run.step)
        self._due = time.monotonic() + max(_LEAST_SECONDS_APART, _WORK_PER_SAVE * (time.monotonic() - began))

    def resume(
        self,
        fresh: ParameterChoice,
        begin: Callable[[Restart, int], RunState],
        steps: int,
        is_read: Callable[[RunState], bool],
    ) -> RunState | None:
        """The stored run, if any. `begin` starts an attempt, which gives the shapes to fill."""
        stored, folder = self._store.latest(), self._store.path
        step = -1 if stored is None else stored.step
        if (self._placement.from_each(step) != step).any():
            raise ValueError(
                f"The processes see different checkpoints in {folder}; it must be a folder that all share."
            )
        if stored is None:
            return None
        if step > steps:
            raise ValueError(f"The checkpoint in {folder} is at step {step:,}, beyond steps = {steps:,}; raise steps.")
        history = History(stored.history)
        # A reading at this very step is taken again, against the tolerance of this call.
        history.forget_from(step)
        method = jax.tree.unflatten(jax.tree.structure(fresh.method), stored.parameters)
        choice = ParameterChoice(
            in_metric(with_counts(method, map(StaticCount, stored.counts)), used=bool(stored.metric)),
            metric.from_arrays(stored.metric),
            back_offs=stored.back_offs,
            smoothness=stored.smoothness,
            boldness=stored.boldness,
        )
        begun = begin(Restart(choice, stored.first_point, False), stored.attempt_began)
        carry = self._placed(stored, begun.carry)
        run = dataclasses.replace(begun, carry=carry, history=history, recollection=stored.recollection)
        return dataclasses.replace(run, reading_due=is_read(run))

    def _placed(self, stored: Checkpoint, fresh: Carry) -> Carry:
        import chex  # only here, so that other runs do not pay for loading it

        wanted, structure = _by_path(fresh)

        def placed(path: str, like: jax.Array) -> Any:
            is_whole = not like.ndim or path.startswith("links-")
            return stored.state[path][()] if is_whole else self._placement.scatter_heard(stored.state[path], like)

        found = {path: placed(path, like) for path, like in wanted.items() if path in stored.state}
        try:
            chex.assert_trees_all_equal_shapes(found, wanted)
        except AssertionError as error:
            lacking = ", ".join(path for path in wanted if path not in found)
            raise ValueError(
                f"The checkpoint in {self._store.path} does not fit the state that the method's init now returns. "
                f"Nothing was changed; use another folder. {f'It lacks {lacking}.' if lacking else error}"
            ) from error
        return Carry(**structure.unflatten(found.values()), step=np.int32(stored.step), spent=stored.spent)
