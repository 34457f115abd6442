"""Agree with the neighbours on who takes part, and give up in good time on one that is lost.

The sites exchange messages in lock step, within a numbered *attempt*. When a link breaks, what was in flight is lost,
so its ends go to the next number. Each site passes a higher number on, drops what it was doing, and waits until all its
neighbours have that number. The links that were given up spread in the same way, so all come to the same network.
"""

import collections
import contextlib
import dataclasses
import importlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import networkx as nx

from cold_jax._sites import messages
from cold_jax._sites.membership import CAUSES, LostLink, Membership, SiteLost
from cold_jax._sites.messages import Header, Kind, Piece, Refused
from cold_jax._sites.study import Study, differences

if TYPE_CHECKING:
    from cold_jax._sites.links import Link, Links

logger = logging.getLogger("cold_jax.sites")

_HELLO = {"version": str, "study": dict}
_STARTED = {"started": int}
_STATUS = {"lost": [{"site": str, "reporter": str, "cause": str}], "finished": bool}
_MOST_PIECES = 2**16  # A neighbour may be this many pieces ahead, which is 1 GiB.
_TICK, _FIRST_NOTE, _NEXT_NOTE, _LEAVING = 0.1, 2.0, 60.0, 1.5  # These are seconds.
_FOR_LATECOMERS = 15.0  # Sites that are started together are up within this many seconds of each other.


class Restart(Exception):
    """A link has broken, and the sites begin a new attempt."""


class RunningTwice(ValueError):
    """Another process is this site too, and was started earlier."""


def _start_time() -> int:
    return time.time_ns()


@dataclasses.dataclass
class _Neighbour:
    """This is what a neighbour has said on its present connection."""

    has_greeted: bool = False
    attempt: int = -1
    has_finished: bool = False
    position: tuple[int, int] = (-1, 0)  # Its last heartbeat in this attempt had this step and kind.
    inbox: collections.deque[Piece] = dataclasses.field(default_factory=collections.deque)


class Session:
    """This is one site's part in a study. While the caller computes, a thread of its own answers the neighbours."""

    def __init__(self, study: Study, name: str, links: "Links") -> None:
        self.study, self.name, self.links, self.purpose = study, name, links, "start"
        self.has_finished = False
        self.failure: BaseException | None = None  # Once this is set, every exchange raises it.
        self._neighbours = {link.name: _Neighbour() for link in links}
        self._heard = dict.fromkeys(self._neighbours, time.monotonic())
        self.members = Membership(study, name)
        self._attempt, self._joined, self._step, self._kind, self._is_in_call = 0, -1, 0, 0, False
        self._notes: dict[str, tuple[str, float]] = {}
        version = importlib.import_module("cold_jax").__version__  # A plain import would point up the layers.
        self._hello: dict[str, Any] = {"version": version, "study": study.terms(), "started": _start_time()}
        self._started = dict[str, int]()  # Each neighbour's latest hello had this start time.
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._answer_meanwhile, name=f"cold-jax site {name}", daemon=True)
        self._thread.start()
        if links.listens_at:
            logger.info("Listening at %s.", links.listens_at)

    @contextlib.contextmanager
    def in_call(self) -> Iterator[None]:
        """Within this, the neighbours take the site to be at work however long it computes, and it times them."""
        self._heard, self._is_in_call = dict.fromkeys(self._heard, time.monotonic()), True
        try:
            yield
        finally:
            self._is_in_call = False

    def join(self) -> nx.Graph:
        """Wait until all neighbours are at the latest attempt, and return the network of its sites."""

        def is_awaited(name: str) -> bool:
            return self.links[name].route is None or self._neighbours[name].attempt != self._attempt

        with self._lock:
            self._wait(lambda: list(filter(is_awaited, self.members.network()[self.name])), may_restart=False)
            if self._joined != self._attempt:
                self._joined, self._step, self._kind = self._attempt, 0, 0
            return self.members.network()

    def send(self, names: list[str], kind: Kind, body: bytes) -> None:
        with self._lock:
            self._check()
            for name in names:
                self.links.send(self.links[name], kind, self._attempt, self._step, body, self.purpose)

    def receive(self, name: str, kind: Kind, sizes: range) -> bytes:
        """Wait for the message that is due from a neighbour. Its header is checked before its pieces are joined."""

        def awaited() -> list[str]:
            (step, other), inbox = self._neighbours[name].position, self._neighbours[name].inbox
            if not inbox and (step > self._step or (step == self._step and other not in (0, kind))):
                raise Refused(f"has the wrong step: that site has gone on without the {kind} that is due")
            return [] if inbox else [name]

        parts, length = list[bytes](), 0
        with self._lock, self.refusing(name):
            self._kind = kind
            while not parts or length < sizes[0]:
                self._wait(awaited)
                header, body = self._neighbours[name].inbox.popleft()
                messages.check_header(header, kind, self._step, sizes)
                if (length := length + len(body)) > header.size:
                    raise Refused(f"has the wrong size: its pieces hold more than {header.size:,} bytes")
                parts.append(body)
                sizes = range(header.size, header.size + 1)
        return b"".join(parts)

    def next_step(self) -> None:
        with self._lock:
            self._step, self._kind = self._step + 1, 0

    @contextlib.contextmanager
    def refusing(self, name: str) -> Iterator[None]:
        try:
            yield
        except Refused as error:
            raise ValueError(f"Refused a message from {name}, which {error}.") from None

    def close(self, error: BaseException | None) -> None:
        """Tell the neighbours that all have finished, or why this site leaves, and wait a moment for their answer."""
        self._closed.set()
        self._thread.join()

        try:
            self._leave(error)
        finally:
            self.links.close()

    def _leave(self, error: BaseException | None) -> None:
        if error is None:
            self._update(self._attempt, {}, has_finished=True)
        elif isinstance(error, KeyboardInterrupt):
            self._give_up_own_links("interrupt")
        else:
            if not isinstance(error, SiteLost):  # Of that the neighbours have been told, and will stop alike.
                # The others may be about to find the same error, which says more than that this site has gone.
                self._serve_until(lambda: not any(link.route is not None for link in self.links), _LEAVING)
                self._give_up_own_links("withdrawal" if self._joined < 0 else "error")
            self._wait_for_latecomers(error)

        def is_told(link: "Link") -> bool:
            known = self._neighbours[link.name]
            return link.route is None or known.has_finished or bool(error and known.attempt >= self._attempt)

        self._serve_until(lambda: all(map(is_told, self.links)), _LEAVING)

    def _give_up_own_links(self, cause: str) -> None:
        if not self._is_second_copy:  # The links belong to the first.
            self._update(self._attempt, {LostLink(self.name, other): cause for other in self._neighbours})

    @property
    def _is_second_copy(self) -> bool:
        return isinstance(self.failure, RunningTwice)

    def _wait_for_latecomers(self, error: BaseException) -> None:
        """Stay a while for neighbours that have never been connected, who would otherwise wait out their patience."""

        def awaited() -> list[str]:
            lost = {link.site for link in self.members.causes}
            return [link.name for link in self.links if not link.last_received and link.name not in lost]

        seconds = min(self.study.patience, _FOR_LATECOMERS)
        self._serve_until(lambda: not awaited(), _LEAVING)
        if (names := ", ".join(awaited())) and not self._is_second_copy:
            logger.warning(
                "This site stops, and waits up to %g s to tell %s. The cause stays here: %s", seconds, names, error
            )
            self._serve_until(lambda: not awaited(), seconds)

    def _serve_until(self, is_done: Callable[[], bool], seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until and not is_done() and not self._is_second_copy:
            self._serve(_TICK / 4)

    def _check(self, may_restart: bool = True) -> None:
        if self.failure is None and self._joined != self._attempt and not self.members.may_go_on:
            self.failure = self.members.why_it_ends({link.name: link.reason for link in self.links})
        if self.failure is not None:
            raise self.failure
        if self.has_finished:
            raise SiteLost("The other sites have finished.")
        if may_restart and self._joined != self._attempt:
            raise Restart

    def _wait(self, awaited: Callable[[], list[str]], may_restart: bool = True) -> None:
        began = time.monotonic()
        self._check(may_restart)
        while names := awaited():
            self._serve(_TICK)
            now = time.monotonic()
            late = [name for name, heard in self._heard.items() if now - heard > self.study.patience]
            lost = {LostLink(name, self.name): "silence" for name in late if not self.members.has_given_up(name)}
            if lost and not self.links.has_news():
                self._update(self._attempt + 1, lost)
            self._check(may_restart)
            for name in names if now - began > _FIRST_NOTE else ():
                self._say_why(name, now, now - began)

    def _say_why(self, name: str, now: float, waited: float) -> None:
        link, (said, then) = self.links[name], self._notes.get(name, ("", -_NEXT_NOTE))
        if link.route is None or now - link.last_received > _FIRST_NOTE:
            reason = link.reason
        elif waited > _NEXT_NOTE / 4:
            reason = "it is connected, and computes or waits for another site"
        else:
            return
        if reason != said or now - then > _NEXT_NOTE:
            self._notes[name] = reason, now
            logger.warning("Waiting for %s: %s.", name, reason)

    def _answer_meanwhile(self) -> None:
        while not self._closed.wait(_TICK) and not self._is_second_copy:
            with self._lock:
                try:
                    self._serve(0)
                    while self.links.has_news() and self.failure is None:
                        self._serve(0)
                except Exception as error:  # The caller must hear of it, as of a log on a full disk.
                    self.failure = self.failure or error

    def _serve(self, seconds: float) -> None:
        """Take in what has come, and send a heartbeat on each link that has been quiet."""
        for link, frames in self.links.receive(seconds):
            try:
                with self.refusing(link.name):
                    self._greet(link) if frames is None else self._take(link, frames)
            except ValueError as error:
                self.failure = self.failure or error
        for link in self.links:
            if time.monotonic() - link.last_sent > min(1, self.study.patience / 4):
                body = bytes([self._kind]) * self._is_in_call
                step = self._step * (self._joined == self._attempt)
                self.links.send(link, Kind.HEARTBEAT, self._attempt, step, body, "link")

    def _greet(self, link: "Link") -> None:
        was_connected = self._neighbours[link.name].has_greeted and not self.members.has_given_up(link.name)
        self._neighbours[link.name] = _Neighbour()
        self.links.send(link, Kind.HELLO, 0, 0, messages.to_json(self._hello), "link")
        self._update(self._attempt + 1, {}) if was_connected else self._send_status(link)

    def _take(self, link: "Link", frames: list[bytes]) -> None:
        if len(frames) > 1:
            raise Refused(f"has the wrong size: it is in {len(frames)} parts")
        (header, body), known = messages.parse_frame(frames[0]), self._neighbours[link.name]
        if header.kind is Kind.HELLO:
            self._check_hello(link.name, messages.from_json(body, _HELLO))
            self._take_start(link, messages.from_json(body, _STARTED)["started"])
            known.has_greeted = True
        elif not known.has_greeted:
            raise Refused(f"has the wrong type: it is a {header.kind}, where a hello is due")
        elif header.kind is Kind.REPLACED and link.is_dialled:
            self._meet_own_copy(link, messages.from_json(body, _STARTED)["started"])
        elif header.kind is Kind.STATUS:
            self._take_status(link.name, header, messages.from_json(body, _STATUS))
        elif header.attempt != self._attempt or self.members.has_given_up(link.name):
            pass  # It is left over from an attempt that has been dropped.
        elif header.kind is Kind.HEARTBEAT:
            known.position = (header.step, body[0] if body else 0)
        elif len(known.inbox) < _MOST_PIECES:
            known.inbox.append(Piece(header, body))
        else:
            raise Refused("has the wrong step: that site is too far ahead")
        if body or header.kind is not Kind.HEARTBEAT:
            self._heard[link.name] = time.monotonic()

    def _check_hello(self, name: str, hello: dict) -> None:
        ours = {"cold-jax": self._hello["version"]}
        if found := differences(ours, {"cold-jax": hello["version"]}):
            raise ValueError(f"{name} runs another version: {found}. All sites must install the same.")
        if found := differences(self.study.terms(), hello["study"]):
            raise ValueError(f"{name} holds another study: {found}. All sites must hold the same.")

    def _take_start(self, link: "Link", started: int) -> None:
        """Tell a caller's other process, should it still run, that it has lost the link to this one."""
        before = self._started.get(link.name, started)
        self._started[link.name] = started
        if started != before:
            self.links.send_on_replaced(link, Kind.REPLACED, messages.to_json({"started": started}))

    def _meet_own_copy(self, link: "Link", started: int) -> None:
        """Both copies of a site, and all their links, come to the same choice: the one that was started later stops."""
        if started < self._hello["started"]:
            raise RunningTwice(
                f"The site {self.name} is running twice. This copy was started later, so it stops and the other goes "
                "on. To replace that one, kill it first."
            )
        logger.warning("The site %s is running twice. This copy was started first, so the other stops.", self.name)
        self.links.hang_up(link, "no answer since another copy of this site took the link")

    def _take_status(self, name: str, header: Header, status: dict) -> None:
        lost = {LostLink(entry["site"], entry["reporter"]): entry["cause"] for entry in status["lost"]}
        if not all(self.study.links.has_edge(*ends) and cause in CAUSES for ends, cause in lost.items()):
            raise Refused("has the wrong type: it names a link or a cause that there is not")
        self._neighbours[name].attempt, self._neighbours[name].has_finished = header.attempt, status["finished"]
        if not self.members.has_given_up(name):
            self._update(header.attempt, lost, status["finished"])

    def _update(self, attempt: int, lost: dict[LostLink, str], has_finished: bool = False) -> None:
        """Take in any news, and pass it on. Another network always makes another attempt."""
        before, lost_before = (self._attempt, self.has_finished), self.members.lost_sites
        is_news = not lost.keys() <= self.members.causes.keys()
        self.members.give_up(lost)
        self._attempt, self.has_finished = max(attempt, self._attempt + is_news), self.has_finished or has_finished
        if self._attempt != before[0]:
            for known in self._neighbours.values():
                known.inbox.clear()
                known.position = (-1, 0)
        if (self._attempt, self.has_finished) != before:
            for link in self.links:
                self._send_status(link)
        newly = [site for site in self.members.lost_sites if site not in lost_before]
        if newly and not self._closed.is_set() and self.members.may_go_on:
            logger.warning("Lost %s. The others go on with their own data.", ", ".join(newly))

    def _send_status(self, link: "Link") -> None:
        lost = [{"site": site, "reporter": by, "cause": cause} for (site, by), cause in self.members.causes.items()]
        status = messages.to_json({"lost": lost, "finished": self.has_finished})
        self.links.send(link, Kind.STATUS, self._attempt, 0, status, "link")
