"""See a call through crashes and broken links, from the last iterate that any site has.

A site that is started again runs its program from the top, while the others may be at a later call. They then go back,
and make the earlier calls with it once more. Those are quick, since each goes on from its own answer, which holds only
for as long as every site has the data that it had.
"""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cold_jax._comm.cost import Totals
from cold_jax._sites.agreement import check_same
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.keys import KeyPair
from cold_jax._sites.membership import SiteLost
from cold_jax._sites.session import Restart, Session

_FINISHED = 2**31  # A finished call outranks any step.


class Iterate(NamedTuple):
    step: int
    point: np.ndarray
    # If the call has returned it at some site, and so must at all, these are the digests of the data that it was for.
    answer_to: np.ndarray | None = None

    @property
    def is_answer(self) -> bool:
        return self.answer_to is not None


@dataclasses.dataclass
class Call:
    work: Callable[["Call"], Any]
    collectives: Collectives
    own_digest: int  # It stands for this site's data in this call.
    digests: np.ndarray | None = None  # Each site of the study has one here, or zero if it is lost.
    latest: Iterate | None = None
    totals: Totals = Totals()

    def common_iterate(self, like: np.ndarray) -> Iterate | None:
        """Give all sites the latest iterate of the shape of `like` that one of them has kept."""
        own, size, node = self.latest, len(self.collectives.sites), self.collectives.node
        rank = own.step + _FINISHED * own.is_answer if own and own.point.shape == like.shape else -1
        session = self.collectives.session
        digests = [self.own_digest if name == session.name else 0 for name in session.study.keys]
        highest = self.collectives.maximum(np.array([rank * size + node, *digests], np.int64))
        rank, holder = divmod(int(highest[0]), size)
        self.digests = highest[1:]
        if rank < 0:
            return None
        held = own if own and holder == node else Iterate(0, like, self.digests)
        point = self.collectives.from_site(holder == node, held.point)
        answer_to = None
        if rank >= _FINISHED:
            answer_to = self.collectives.from_site(holder == node, np.asarray(held.answer_to))
            _check_same_data(list(session.study.keys), answer_to, self.digests)
        self.latest = Iterate(rank % _FINISHED, point, answer_to)
        return self.latest

    def keep_answer(self, step: int, point: np.ndarray) -> None:
        if not (self.latest and self.latest.is_answer):
            self.latest = Iterate(step, point, self.digests)


def _check_same_data(names: list[str], answered: np.ndarray, present: np.ndarray) -> None:
    if changed := [name for name, then, now in zip(names, answered, present, strict=True) if now not in (0, then)]:
        raise ValueError(
            f"{changed[0]} has other data than when this call was first answered, and the other sites may have used "
            "that answer. Start every site again, so that all begin from the new data."
        )


class Calls:
    def __init__(self, session: Session, key: KeyPair) -> None:
        self.session = session
        self._key = key
        self._collectives = Collectives(session)
        self._made = list[Call]()

    def new(self, work: Callable[[Call], Any], data: bytes = b"") -> Call:
        """The call's number goes into its digest, so that the others cannot tell which calls have the same data."""
        return Call(work, self._collectives, self._key.digest(b"call", len(self._made).to_bytes(8) + data))

    def make(self, call: Call) -> Any:
        """Return the result of the call's work, which is begun again after each break until the sites give up."""
        self._made.append(call)
        position = last = len(self._made) - 1
        with self.session.in_call(), self._deferring_ctrl_c():
            while True:
                try:
                    self.session.purpose = "start"
                    self._collectives.join()
                    position = max(0, -int(self._collectives.maximum(np.int32(-position))))
                    result = self._counted(self._made[min(position, last)])
                    if position >= last:
                        return result
                    position += 1
                except Restart:
                    position = last

    def close(self, error: BaseException | None) -> None:
        """Stay until every site has its results, since one that crashes before that will need the others."""
        try:
            if error is None and self.session.failure is None:
                with contextlib.suppress(SiteLost):
                    self.make(
                        self.new(lambda call: check_same(call.collectives, {"the call": "none, as it has ended"}))
                    )
        except BaseException as late:
            error = late
            raise
        finally:
            self.session.close(error or self.session.failure)

    def _counted(self, call: Call) -> Any:
        self._collectives.totals = call.totals
        try:
            return call.work(call)
        finally:
            call.totals = self._collectives.totals

    @contextlib.contextmanager
    def _deferring_ctrl_c(self) -> Iterator[None]:
        """Let Ctrl-C take effect at the next exchange. Within a compiled program it would become JAX's error."""

        def on_ctrl_c(*_: Any) -> None:
            self.session.failure = KeyboardInterrupt()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if is_ours := is_usual and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_ctrl_c)
        try:
            yield
        finally:
            if is_ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if isinstance(self.session.failure, KeyboardInterrupt):
            raise self.session.failure
