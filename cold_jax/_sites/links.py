"""Keep one encrypted ZeroMQ connection to each neighbour, and know why any is down.

A site listens with a ROUTER socket, and dials with a new DEALER socket for each connection. So no frame that was meant
for one connection can reach the next. Frames are numbered, since CURVE would not notice that a proxy had dropped one.
"""

import csv
import dataclasses
import datetime
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cold_jax._sites import addresses, messages
from cold_jax._sites.keys import KeyPair, import_zmq
from cold_jax._sites.messages import Kind
from cold_jax._sites.study import Address, Study
from cold_jax._utils.output_file import failure_naming

zmq = import_zmq()

_REDIAL = 0.25  # A site dials again after this many seconds.
_CURVE_BYTES = 33  # CURVE adds this to a frame, and ZeroMQ 2 more to a short frame or 9 to a long one.
_HANDSHAKE_OF_CALLER, _HANDSHAKE_OF_LISTENER = 567, 301
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


@dataclasses.dataclass
class Link:
    name: str
    is_dialled: bool  # If false, the neighbour dials this site.
    reason: str  # This is why the link is not up.
    socket: Any = None
    monitor: Any = None
    route: list[bytes] | None = None  # While the link is up, this goes before each frame.
    frames_sent: int = 0  # This and the next count on the present connection.
    frames_received: int = 0
    last_received: float = 0.0
    last_sent: float = 0.0
    redial_at: float = 0.0
    payload_bits: int = 0
    wire_bytes: int = 0
    replaced: "Link | None" = None  # This is the caller's connection from which the present one took over.


class Links:
    """These are a site's sockets, which one thread at a time may use."""

    def __init__(self, study: Study, name: str, key: KeyPair, listen: Address | None, log: Path | None) -> None:
        self._study, self._key, self._links = study, key, dict[str, Link]()
        for other in filter(study.links[name].__contains__, study.keys):
            is_dialled = study.dials(name, other)
            reason = f"no answer at {study.addresses[other]}" if is_dialled else "no answer, since it has not called"
            self._links[other] = Link(other, is_dialled, reason)
        self._callers = {study.keys[link.name]: link for link in self if not link.is_dialled}
        # A slow look-up would hold up the heartbeats later on.
        self._needs_ipv6 = {
            link.name: addresses.needs_ipv6(study.addresses[link.name]) for link in self if link.is_dialled
        }
        # A silent connection may be dead at one end only, which nothing but a new one would show.
        self._longest_silence = min(max(study.patience / 2, 5), 30)
        self._log = None if log is None else log.open("a", buffering=1, newline="", encoding="utf-8")
        if self._log and not (self._log.seekable() and self._log.tell()):
            self._add_to_log(["time", "to", "purpose", "kind", "payload_bytes", "wire_bytes"])
        self._context, self._poller = zmq.Context(), zmq.Poller()
        self._context.setsockopt(zmq.LINGER, 0)
        # ZeroMQ asks this socket whether to admit a caller's key. Were it not there first, all would be admitted.
        self._authenticator = self._polled(self._context.socket(zmq.REP))
        self._authenticator.bind("inproc://zeromq.zap.01")
        self._router, self._router_monitor = self._secure_socket(zmq.ROUTER)
        self._router.curve_server = self._router.router_mandatory = True
        self._router.zap_domain = b"cold-jax"  # ZeroMQ may come to ask about no caller of a socket that has none.
        self.listens_at: str | None = None
        if listen:
            self._listen(listen)

    def __iter__(self) -> Iterator[Link]:
        return iter(self._links.values())

    def __getitem__(self, name: str) -> Link:
        return self._links[name]

    def send(self, link: Link, kind: Kind, attempt: int, step: int, body: bytes, purpose: str) -> None:
        """Queue a message without waiting. If the link is down it is lost, and the next connection begins anew."""
        if link.route is None:
            return
        before, payload = link.wire_bytes, len(body) * (kind > Kind.HEARTBEAT)
        try:
            for piece in messages.frames(kind, attempt, step, body):
                frame, link.frames_sent = _numbered(link.frames_sent) + piece, link.frames_sent + 1
                (link.socket or self._router).send_multipart([*link.route, frame], zmq.NOBLOCK)
                link.wire_bytes += len(frame) + _CURVE_BYTES + (2 if len(frame) + _CURVE_BYTES < 256 else 9)
        except zmq.ZMQError:
            self.hang_up(link, "no answer since its connection closed")
            return
        link.last_sent, link.payload_bits = time.monotonic(), link.payload_bits + 8 * payload
        self._write_log(link, purpose, str(kind), payload, link.wire_bytes - before)

    def send_on_replaced(self, link: Link, kind: Kind, body: bytes) -> None:
        """Send a last message on a caller's earlier connection, at whose end another process may still be running."""
        if link.replaced is not None:
            self.send(link.replaced, kind, 0, 0, body, "link")
            link.wire_bytes += link.replaced.wire_bytes
            link.replaced = None

    def receive(self, seconds: float) -> Iterator[tuple[Link, list[bytes] | None]]:
        """Wait this long at most. Yield the frames that have come, and None for each new connection."""
        for link in filter(lambda link: link.is_dialled, self):
            if link.route is not None and time.monotonic() - link.last_received > self._longest_silence:
                self.hang_up(link, "no answer since its connection fell silent")
            if link.socket is None and time.monotonic() >= link.redial_at:
                self._dial(link)
        ready = dict(self._poller.poll(1000 * seconds))
        if self._authenticator in ready:
            self._authenticate()
        if self._router in ready:
            yield from self._from_callers()
        if self._router_monitor in ready and _event(self._router_monitor) == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._blame_callers("key refused, since a caller has another key for this site, or is no site")
        for link in self:
            if link.socket is not None and (link.socket in ready or link.monitor in ready):
                yield from self._from_dialled(link, link.monitor in ready)

    def hang_up(self, link: Link, reason: str) -> None:
        """Drop a connection. A link that this site dials is then dialled again."""
        if link.socket is not None:
            link.socket.disable_monitor()
            for opened in (link.socket, link.monitor):
                self._poller.unregister(opened)
                opened.close()
        link.socket = link.monitor = link.route = None
        link.reason, link.redial_at = reason, time.monotonic() + _REDIAL

    def has_news(self) -> bool:
        return bool(self._poller.poll(0))

    def close(self) -> None:
        self._context.destroy(linger=500)
        if self._log:
            with failure_naming(self._log.name):
                self._log.close()

    def _polled(self, opened: Any) -> Any:
        self._poller.register(opened, zmq.POLLIN)
        return opened

    def _secure_socket(self, kind: int) -> tuple[Any, Any]:
        """Return a socket that speaks CURVE, and another that reports on its connections."""
        opened = self._polled(self._context.socket(kind))
        opened.curve_publickey, opened.curve_secretkey = self._key
        opened.maxmsgsize, opened.sndhwm, opened.handshake_ivl = messages.MOST_BYTES, 0, 10_000
        events = _FAILED | (zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED if kind == zmq.DEALER else 0)
        return opened, self._polled(
            opened.get_monitor_socket(events, f"inproc://monitor-{time.monotonic_ns()}-{id(opened)}")
        )

    def _listen(self, address: Address) -> None:
        try:
            own = addresses.to_listen_at(address)
            self._router.ipv6 = own.host.startswith(("[", "*"))  # All interfaces include those of IPv4.
            self._router.bind(f"tcp://{own}")
        except (OSError, zmq.ZMQError) as error:
            self.close()
            raise OSError(
                f"Cannot listen at {address}: {error.strerror}. If that address leads here through a tunnel or a "
                "router, give this machine's own with listen=."
            ) from None
        self.listens_at = f"port {own.port} of every interface" if own.host == "*" else str(own)
        for link in self._callers.values():
            link.reason += f" this site at {self.listens_at}"

    def _dial(self, link: Link) -> None:
        link.socket, link.monitor = self._secure_socket(zmq.DEALER)
        address = self._study.addresses[link.name]
        link.socket.curve_serverkey = self._study.keys[link.name].encode()
        link.socket.ipv6 = self._needs_ipv6[link.name]
        link.socket.reconnect_ivl, link.socket.connect_timeout = int(1000 * _REDIAL), 5000
        link.socket.connect(f"tcp://{address}")

    def _authenticate(self) -> None:
        """Admit only the neighbours that should call, and have ZeroMQ mark each of their frames with the key."""
        version, request, _domain, _address, _identity, mechanism, *credentials = self._authenticator.recv_multipart()
        key = zmq.utils.z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        is_known = key.decode() in self._callers
        self._authenticator.send_multipart([version, request, b"200" if is_known else b"400", b"", key, b""])
        if not is_known:
            self._blame_callers("key refused, since a caller's key is that of no neighbour in this study")

    def _blame_callers(self, reason: str) -> None:
        for link in self._callers.values():
            link.reason = reason if link.route is None else link.reason

    def _from_callers(self) -> Iterator[tuple[Link, list[bytes] | None]]:
        identity, *frames = self._router.recv_multipart(copy=False)
        link, route, contents = self._callers[frames[0]["User-Id"]], [identity.bytes], [one.bytes for one in frames]
        # Any frame but a connection's first is left over from one that has been replaced.
        if link.route != route and contents[0].startswith(_numbered(0)):
            link.replaced = dataclasses.replace(link, wire_bytes=0, replaced=None)
            yield self._connected(link, route, _HANDSHAKE_OF_LISTENER)
        if link.route == route:
            yield from self._in_order(link, contents)

    def _from_dialled(self, link: Link, has_event: bool) -> Iterator[tuple[Link, list[bytes] | None]]:
        event = _event(link.monitor) if has_event else None
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            yield self._connected(link, [], _HANDSHAKE_OF_CALLER)
        while link.route is not None and link.socket.getsockopt(zmq.EVENTS) & zmq.POLLIN:
            yield from self._in_order(link, link.socket.recv_multipart())
        address = self._study.addresses[link.name]
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.hang_up(link, "key refused, since its study has another key for this site, or no link to it")
        elif event is not None and event & _FAILED:
            self.hang_up(link, f"key refused, or what answers at {address} is no site, as at a tunnel to nowhere")
        elif event == zmq.EVENT_DISCONNECTED:
            self.hang_up(link, f"no answer at {address} since its connection closed")

    def _in_order(self, link: Link, frames: list[bytes]) -> Iterator[tuple[Link, list[bytes]]]:
        if not frames[0].startswith(number := _numbered(link.frames_received)):
            self.hang_up(link, "no answer since a message was lost on the way")
            return
        link.last_received, link.frames_received = time.monotonic(), link.frames_received + 1
        yield link, [frames[0][len(number) :], *frames[1:]]

    def _connected(self, link: Link, route: list[bytes], handshake: int) -> tuple[Link, None]:
        link.route, link.last_received, link.wire_bytes = route, time.monotonic(), link.wire_bytes + handshake
        link.reason, link.frames_sent, link.frames_received = "no answer on its open connection", 0, 0
        self._write_log(link, "link", "handshake", 0, handshake)
        return link, None

    def _write_log(self, link: Link, purpose: str, kind: str, payload: int, wire: int) -> None:
        if self._log:
            now = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
            self._add_to_log([now, link.name, purpose, kind, payload, wire])

    def _add_to_log(self, row: list[str | int]) -> None:
        if self._log:
            with failure_naming(self._log.name):
                csv.writer(self._log).writerow(row)


def _numbered(count: int) -> bytes:
    return (count % 2**32).to_bytes(4, "little")


def _event(monitor: Any) -> int:
    return zmq.utils.monitor.recv_monitor_message(monitor)["event"]
