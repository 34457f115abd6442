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
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cold_jax._comm.cost import Totals
from cold_jax._sites.agreement import check_same
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.disclosure import Thresholds
from cold_jax._sites.exposure import Exposure
from cold_jax._sites.keys import KeyPair
from cold_jax._sites.membership import SiteLost
from cold_jax._sites.session import Restart, Session

Result = TypeVar("Result")

# The sites go on from the iterate of the highest rank. Its rank is its step, plus this much if it is an answer.
_ANSWER_RANK = 2**31


class Iterate(NamedTuple):
    step: int
    point: np.ndarray
    # Once the call has returned this point at some site, it must at all. The digests say for which data it did.
    answer_to: np.ndarray | None = None

    @property
    def is_answer(self) -> bool:
        return self.answer_to is not None


@dataclasses.dataclass
class Call(Generic[Result]):
    """One call that all sites make, with what outlasts a broken attempt at it."""

    work: Callable[["Call"], Result]
    collectives: Collectives
    own_digest: int  # The digest of this site's data in this call.
    digests: np.ndarray | None = None  # The digest of each site of the study, or zero for one that is lost.
    latest: Iterate | None = None
    totals: Totals = Totals()

    def common_iterate(self, like: np.ndarray) -> Iterate | None:
        """Give all sites the latest iterate of the shape of `like` that one of them has kept."""
        sites = self.collectives
        names = list(sites.session.study.keys)
        own = self.latest
        own_rank = -1
        if own is not None and own.point.shape == like.shape:
            own_rank = own.step + _ANSWER_RANK if own.is_answer else own.step

        # Each site has a column of its own, so one sum gives all ranks and digests. A lost site's are −1 and 0.
        own_column = np.array([name == sites.session.name for name in names])
        ranks_from_one, self.digests = sites.sum(
            np.outer(np.array([own_rank + 1, self.own_digest], np.int64), own_column)
        )
        rank = int(ranks_from_one.max()) - 1
        if rank < 0:
            return None

        is_holder = names[ranks_from_one.argmax()] == sites.session.name
        offered = own if own is not None and is_holder else Iterate(0, like, self.digests)
        point = sites.from_site(is_holder, offered.point)
        answer_to = None
        if rank >= _ANSWER_RANK:
            answer_to = sites.from_site(is_holder, np.asarray(offered.answer_to))
            _check_same_data(names, answer_to, self.digests)
        self.latest = Iterate(rank % _ANSWER_RANK, point, answer_to)
        return self.latest

    def keep_answer(self, step: int, point: np.ndarray) -> None:
        if not (self.latest and self.latest.is_answer):
            self.latest = Iterate(step, point, self.digests)


def _check_same_data(names: list[str], answered: np.ndarray, present: np.ndarray) -> None:
    changed = [name for name, then, now in zip(names, answered, present, strict=True) if now not in (0, then)]
    if changed:
        raise ValueError(
            f"{changed[0]} has other data than when this call was first answered, and the other sites may have used "
            "that answer. Start every site again, so that all begin from the new data."
        )


def _check_all_have_ended(call: Call) -> None:
    check_same(call.collectives, {"the call": "none, as it has ended"})


class Calls:
    """The calls that a site has made, in their order."""

    def __init__(self, session: Session, key: KeyPair, thresholds: Thresholds, exposure: Exposure) -> None:
        self.session = session
        self._key = key
        self._collectives = Collectives(session, key, thresholds, exposure)
        self._made: list[Call] = []

    def new(self, work: Callable[[Call], Result], data: bytes = b"") -> Call[Result]:
        # The call's number goes into its digest, so that the others cannot tell which calls have the same data.
        number = len(self._made).to_bytes(8)
        return Call(work, self._collectives, self._key.digest(b"call", number + data))

    def make(self, call: Call[Result]) -> Result:
        """Return the result of the call's work, which is begun again after each break until the sites give up."""
        self._made.append(call)
        last = len(self._made) - 1
        position = last
        with self.session.in_call(), self._deferring_ctrl_c():
            while True:
                try:
                    self.session.purpose = "start"
                    self._collectives.join()
                    position = self._earliest(position)
                    if position >= last:
                        return self._counted(call)
                    self._counted(self._made[position])
                    position += 1
                except Restart:
                    position = last

    def close(self, error: BaseException | None) -> None:
        """Stay until every site has its results, since one that crashes before that will need the others."""
        try:
            if error is None and self.session.failure is None:
                with contextlib.suppress(SiteLost):
                    self.make(self.new(_check_all_have_ended))
        except BaseException as late:
            error = late
            raise
        finally:
            self.session.close(error or self.session.failure)

    def _earliest(self, position: int) -> int:
        """Return the earliest call that any site is at."""
        lowest = -int(self._collectives.maximum_of_shared(np.int32(-position)))
        return max(0, lowest)

    def _counted(self, call: Call[Result]) -> Result:
        """Do a call's work, and add what it sends to the totals of its earlier attempts."""
        self._collectives.totals = call.totals
        try:
            return call.work(call)
        finally:
            call.totals = self._collectives.totals

    @contextlib.contextmanager
    def _deferring_ctrl_c(self) -> Iterator[None]:
        """Let Ctrl-C take effect at the next exchange. Within a compiled program it would become JAX's error."""

        def on_ctrl_c(*_: object) -> None:
            self.session.failure = KeyboardInterrupt()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        has_usual_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        may_replace_handler = has_usual_handler and threading.current_thread() is threading.main_thread()
        if may_replace_handler:
            signal.signal(signal.SIGINT, on_ctrl_c)
        try:
            yield
        finally:
            if may_replace_handler:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if isinstance(self.session.failure, KeyboardInterrupt):
            raise self.session.failure
