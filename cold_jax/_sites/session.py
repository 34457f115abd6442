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
from typing import TYPE_CHECKING, Any, NamedTuple

import networkx as nx

from cold_jax._sites import messages
from cold_jax._sites.membership import CAUSES, LostLink, Membership, SiteLost
from cold_jax._sites.messages import Header, JsonShape, Kind, Piece, Refused
from cold_jax._sites.study import Study, differences

if TYPE_CHECKING:
    from cold_jax._sites.links import Link, Links

logger = logging.getLogger("cold_jax.sites")

_HELLO: JsonShape = {"version": str, "study": dict}
_STARTED: JsonShape = {"started": int}
_STATUS: JsonShape = {"lost": [{"site": str, "reporter": str, "cause": str}], "finished": bool}
_MOST_PIECES = 2**16  # A neighbour may be this many pieces ahead, which is 1 GiB.
_NO_KIND = 0  # A heartbeat gives this for its kind if its sender waits for no message.

# The times below are in seconds.
_TICK = 0.1  # A site looks at its links this often.
_FIRST_NOTE = 2.0  # A site that has waited this long says why.
_NEXT_NOTE = 60.0  # A reason is repeated after this long.
_LEAVING = 1.5  # A site that leaves waits this long for its neighbours' answer.
_FOR_LATECOMERS = 15.0  # Sites that are started together are up within this time of each other.


open_sessions: set["Session"] = set()  # The sites that run in this process.


class Restart(Exception):
    """A link has broken, and the sites begin a new attempt."""


class RunningTwice(ValueError):
    """Another process is this site too, and was started earlier."""


def _start_time() -> int:
    return time.time_ns()


class _Position(NamedTuple):
    """The step that a site has reached in an attempt, and the kind of message that it waits for there."""

    step: int = -1
    kind: int = _NO_KIND


class _Note(NamedTuple):
    """The reason that was last logged for waiting on a neighbour, and when."""

    reason: str
    time: float


@dataclasses.dataclass
class _Neighbour:
    """All that a neighbour has said on its present connection."""

    has_greeted: bool = False
    attempt: int = -1
    has_finished: bool = False
    position: _Position = _Position()  # The position of its last heartbeat in this attempt.
    inbox: collections.deque[Piece] = dataclasses.field(default_factory=collections.deque)


class Session:
    """One site's part in a study. While the caller computes, a thread of the session's answers the neighbours."""

    def __init__(self, study: Study, name: str, links: "Links") -> None:
        self.study = study
        self.name = name
        self.links = links
        self.members = Membership(study, name)
        self.purpose = "start"  # The log gives this purpose for each message of a run.
        self.has_finished = False
        self.failure: BaseException | None = None  # Once a failure is set, every exchange raises it.

        self._attempt = 0  # The latest attempt that this site knows of.
        self._joined = -1  # The attempt that its exchanges belong to.
        self._step = 0  # The exchanges that it has finished in that attempt.
        self._awaited_kind = _NO_KIND
        self._is_in_call = False

        self._neighbours = {link.name: _Neighbour() for link in links}
        self._last_heard = dict.fromkeys(self._neighbours, time.monotonic())
        self._start_times: dict[str, int] = {}  # The start time in each neighbour's latest hello.
        self._notes: dict[str, _Note] = {}
        self._version = importlib.import_module("cold_jax").__version__  # A plain import would point up the layers.
        self._own_start_time = _start_time()

        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._answer_meanwhile, name=f"cold-jax site {name}", daemon=True)
        self._thread.start()
        open_sessions.add(self)
        if links.listens_at:
            logger.info("Listening at %s.", links.listens_at)

    @contextlib.contextmanager
    def in_call(self) -> Iterator[None]:
        """Have the neighbours take this site to be at work however long it computes, and begin to time them."""
        self._last_heard = dict.fromkeys(self._last_heard, time.monotonic())
        self._is_in_call = True
        try:
            yield
        finally:
            self._is_in_call = False

    def join(self) -> nx.Graph:
        """Wait until all neighbours are at the latest attempt, and return the network of its sites."""

        def has_joined(name: str) -> bool:
            return self.links[name].is_up and self._neighbours[name].attempt == self._attempt

        def awaited() -> list[str]:
            return [name for name in self.members.network()[self.name] if not has_joined(name)]

        with self._lock:
            self._wait(awaited, may_restart=False)
            if self._joined != self._attempt:
                self._joined = self._attempt
                self._step = 0
                self._awaited_kind = _NO_KIND
            return self.members.network()

    @property
    def joined_attempt(self) -> int:
        return self._joined

    @property
    def step(self) -> int:
        """Return the number that the next message has in this attempt. Its receiver refuses any other."""
        return self._step

    def send(self, names: list[str], kind: Kind, body: bytes) -> None:
        with self._lock:
            self._check()
            for name in names:
                self.links.send(self.links[name], kind, self._attempt, self._step, body, self.purpose)

    def receive(self, name: str, kind: Kind, sizes: range) -> bytes:
        """Wait for the message that is due from a neighbour. Its header is checked before its pieces are joined."""

        def awaited() -> list[str]:
            neighbour = self._neighbours[name]
            if neighbour.inbox:
                return []
            position = neighbour.position
            is_ahead = position.step > self._step
            waits_for_another_kind = position.step == self._step and position.kind not in (_NO_KIND, kind)
            if is_ahead or waits_for_another_kind:
                raise Refused(f"has the wrong step: that site has gone on without the {kind} that is due")
            return [name]

        parts: list[bytes] = []
        length = 0
        with self._lock, self.refusing(name):
            self._awaited_kind = kind
            while not parts or length < sizes[0]:
                self._wait(awaited)
                header, body = self._neighbours[name].inbox.popleft()
                messages.check_header(header, kind, self._step, sizes)
                length += len(body)
                if length > header.size:
                    raise Refused(f"has the wrong size: its pieces hold more than {header.size:,} bytes")
                parts.append(body)
                sizes = range(header.size, header.size + 1)  # Every later piece must state the size of the first.
        return b"".join(parts)

    def next_step(self) -> None:
        with self._lock:
            self._step += 1
            self._awaited_kind = _NO_KIND

    @contextlib.contextmanager
    def refusing(self, name: str) -> Iterator[None]:
        """Name this neighbour as the sender of any message that is refused."""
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
            open_sessions.discard(self)
            self.links.close()

    def _leave(self, error: BaseException | None) -> None:
        if error is None:
            self._update(self._attempt, {}, has_finished=True)
        elif isinstance(error, KeyboardInterrupt):
            self._give_up_own_links("interrupt")
        elif isinstance(error, SiteLost):  # The neighbours have been told of the loss, and will stop alike.
            self._wait_for_latecomers(error)
        else:
            # The others may be about to find the same error, which says more than that this site has gone.
            self._serve_until(lambda: not any(link.is_up for link in self.links), _LEAVING)
            self._give_up_own_links("withdrawal" if self._joined < 0 else "error")
            self._wait_for_latecomers(error)

        def is_told(link: "Link") -> bool:
            neighbour = self._neighbours[link.name]
            knows_of_the_error = error is not None and neighbour.attempt >= self._attempt
            return not link.is_up or neighbour.has_finished or knows_of_the_error

        self._serve_until(lambda: all(is_told(link) for link in self.links), _LEAVING)

    def _give_up_own_links(self, cause: str) -> None:
        if not self._is_second_copy:  # The links belong to the first copy.
            self._update(self._attempt, {LostLink(self.name, other): cause for other in self._neighbours})

    @property
    def _is_second_copy(self) -> bool:
        return isinstance(self.failure, RunningTwice)

    def _wait_for_latecomers(self, error: BaseException) -> None:
        """Stay a while for neighbours that have never been connected, who would otherwise wait out their patience."""

        def latecomers() -> list[str]:
            lost = {link.site for link in self.members.causes}
            return [link.name for link in self.links if not link.last_received and link.name not in lost]

        self._serve_until(lambda: not latecomers(), _LEAVING)
        if latecomers() and not self._is_second_copy:
            seconds = min(self.study.patience, _FOR_LATECOMERS)
            names = ", ".join(latecomers())
            logger.warning(
                "This site stops, and waits up to %g s to tell %s. The cause stays here: %s", seconds, names, error
            )
            self._serve_until(lambda: not latecomers(), seconds)

    def _serve_until(self, is_done: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not is_done() and not self._is_second_copy:
            self._serve(_TICK / 4)

    def _check(self, may_restart: bool = True) -> None:
        """Raise if the exchange in hand cannot go on."""
        is_overtaken = self._joined != self._attempt
        if self.failure is None and is_overtaken and not self.members.may_go_on:
            self.failure = self.members.why_it_ends({link.name: link.reason for link in self.links})
        if self.failure is not None:
            raise self.failure
        if self.has_finished:
            raise SiteLost("The other sites have finished.")
        if may_restart and is_overtaken:
            raise Restart

    def _wait(self, awaited: Callable[[], list[str]], may_restart: bool = True) -> None:
        """Serve the links until no neighbour is `awaited`."""
        began = time.monotonic()
        self._check(may_restart)
        while names := awaited():
            self._serve(_TICK)
            now = time.monotonic()
            self._give_up_silent_links(now)
            self._check(may_restart)
            waited = now - began
            if waited > _FIRST_NOTE:
                for name in names:
                    self._say_why(name, now, waited)

    def _give_up_silent_links(self, now: float) -> None:
        silent = [name for name, heard in self._last_heard.items() if now - heard > self.study.patience]
        lost = {LostLink(name, self.name): "silence" for name in silent if not self.members.has_given_up(name)}
        if lost and not self.links.has_news():
            self._update(self._attempt + 1, lost)

    def _say_why(self, name: str, now: float, waited: float) -> None:
        link = self.links[name]
        if not link.is_up or now - link.last_received > _FIRST_NOTE:
            reason = link.reason
        elif waited > _NEXT_NOTE / 4:
            reason = "it is connected, and computes or waits for another site"
        else:
            return
        last = self._notes.get(name)
        if last is None or reason != last.reason or now - last.time > _NEXT_NOTE:
            self._notes[name] = _Note(reason, now)
            logger.warning("Waiting for %s: %s.", name, reason)

    def _answer_meanwhile(self) -> None:
        while not self._closed.wait(_TICK) and not self._is_second_copy:
            with self._lock:
                try:
                    self._serve(0)
                    while self.links.has_news() and self.failure is None:
                        self._serve(0)
                except Exception as error:  # The caller must hear of any error, such as a log on a full disk.
                    self.failure = self.failure or error

    def _serve(self, seconds: float) -> None:
        """Take in what has come, and send a heartbeat on each link that has been quiet."""
        for link, frames in self.links.receive(seconds):
            try:
                with self.refusing(link.name):
                    if frames is None:
                        self._greet(link)
                    else:
                        self._take(link, frames)
            except ValueError as error:
                self.failure = self.failure or error
        longest_quiet = min(1, self.study.patience / 4)
        for link in self.links:
            if time.monotonic() - link.last_sent > longest_quiet:
                self._send_heartbeat(link)

    def _greet(self, link: "Link") -> None:
        was_connected = self._neighbours[link.name].has_greeted and not self.members.has_given_up(link.name)
        self._neighbours[link.name] = _Neighbour()
        hello = {"version": self._version, "study": self.study.terms(), "started": self._own_start_time}
        self.links.send(link, Kind.HELLO, 0, 0, messages.to_json(hello), "link")
        if was_connected:  # Messages may have been lost with the old connection.
            self._update(self._attempt + 1, {})
        else:
            self._send_status(link)

    def _take(self, link: "Link", frames: list[bytes]) -> None:
        if len(frames) > 1:
            raise Refused(f"has the wrong size: it is in {len(frames)} parts")
        header, body = messages.parse_frame(frames[0])
        neighbour = self._neighbours[link.name]
        if header.kind is Kind.HELLO:
            self._check_hello(link.name, messages.from_json(body, _HELLO))
            self._take_start(link, messages.from_json(body, _STARTED)["started"])
            neighbour.has_greeted = True
        elif not neighbour.has_greeted:
            raise Refused(f"has the wrong type: it is a {header.kind}, where a hello is due")
        elif header.kind is Kind.REPLACED and link.is_dialled:
            self._meet_own_copy(link, messages.from_json(body, _STARTED)["started"])
        elif header.kind is Kind.STATUS:
            self._take_status(link.name, header, messages.from_json(body, _STATUS))
        elif header.attempt != self._attempt or self.members.has_given_up(link.name):
            pass  # The message is left over from an attempt that has been dropped.
        elif header.kind is Kind.HEARTBEAT:
            neighbour.position = _Position(header.step, body[0] if body else _NO_KIND)
        elif len(neighbour.inbox) < _MOST_PIECES:
            neighbour.inbox.append(Piece(header, body))
        else:
            raise Refused("has the wrong step: that site is too far ahead")
        is_outside_any_call = header.kind is Kind.HEARTBEAT and not body
        if not is_outside_any_call:
            self._last_heard[link.name] = time.monotonic()

    def _check_hello(self, name: str, hello: dict[str, Any]) -> None:
        if found := differences({"cold-jax": self._version}, {"cold-jax": hello["version"]}):
            raise ValueError(f"{name} runs another version: {found}. All sites must install the same.")
        if found := differences(self.study.terms(), hello["study"]):
            raise ValueError(f"{name} holds another study: {found}. All sites must hold the same.")

    def _take_start(self, link: "Link", started: int) -> None:
        """Tell a caller's other process, should it still run, that it has lost the link to this one."""
        before = self._start_times.get(link.name, started)
        self._start_times[link.name] = started
        if started != before:
            self.links.send_on_replaced(link, Kind.REPLACED, messages.to_json({"started": started}))

    def _meet_own_copy(self, link: "Link", started: int) -> None:
        """Both copies of a site, and all their links, come to the same choice: the one that was started later stops."""
        if started < self._own_start_time:
            raise RunningTwice(
                f"The site {self.name} is running twice. This copy was started later, so it stops and the other goes "
                "on. To replace that one, kill it first."
            )
        logger.warning("The site %s is running twice. This copy was started first, so the other stops.", self.name)
        self.links.hang_up(link, "no answer since another copy of this site took the link")

    def _take_status(self, name: str, header: Header, status: dict[str, Any]) -> None:
        lost = {LostLink(entry["site"], entry["reporter"]): entry["cause"] for entry in status["lost"]}
        if not all(self.study.links.has_edge(*ends) and cause in CAUSES for ends, cause in lost.items()):
            raise Refused("has the wrong type: it names a link or a cause that there is not")
        neighbour = self._neighbours[name]
        neighbour.attempt = header.attempt
        neighbour.has_finished = status["finished"]
        if not self.members.has_given_up(name):
            self._update(header.attempt, lost, status["finished"])

    def _update(self, attempt: int, lost: dict[LostLink, str], has_finished: bool = False) -> None:
        """Take in any news, and pass it on. Another network always makes another attempt."""
        lost_before = self.members.lost_sites
        if any(link not in self.members.causes for link in lost):
            attempt = max(attempt, self._attempt + 1)
        self.members.give_up(lost)

        is_new_attempt = attempt > self._attempt
        if is_new_attempt:
            self._attempt = attempt
            for neighbour in self._neighbours.values():
                neighbour.inbox.clear()
                neighbour.position = _Position()
        has_just_finished = has_finished and not self.has_finished
        if has_just_finished:
            self.has_finished = True
        if is_new_attempt or has_just_finished:
            for link in self.links:
                self._send_status(link)

        newly_lost = [site for site in self.members.lost_sites if site not in lost_before]
        if newly_lost and not self._closed.is_set() and self.members.may_go_on:
            logger.warning("Lost %s. The others go on with their own data.", ", ".join(newly_lost))

    def _send_heartbeat(self, link: "Link") -> None:
        body = bytes([self._awaited_kind]) if self._is_in_call else b""
        # The step and the kind belong to the attempt that was joined, which a later one may have overtaken.
        self.links.send(link, Kind.HEARTBEAT, max(self._joined, 0), self._step, body, "link")

    def _send_status(self, link: "Link") -> None:
        lost = [
            {"site": site, "reporter": reporter, "cause": cause}
            for (site, reporter), cause in self.members.causes.items()
        ]
        status = messages.to_json({"lost": lost, "finished": self.has_finished})
        self.links.send(link, Kind.STATUS, self._attempt, 0, status, "link")
