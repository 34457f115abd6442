"""Keep one encrypted ZeroMQ connection to each neighbour, and know why any is down.

A site listens with a ROUTER socket, and dials with a new DEALER socket for each connection. So no frame that was meant
for one connection can reach the next. Frames are numbered, since CURVE would not notice that a proxy had dropped one.
"""

import dataclasses
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from cold_jax._sites import addresses, messages
from cold_jax._sites.keys import KeyPair, import_zmq
from cold_jax._sites.messages import Kind
from cold_jax._sites.records import RecordFiles, Records
from cold_jax._sites.study import Address, Study

if TYPE_CHECKING:
    import zmq
    import zmq.utils.monitor
    import zmq.utils.z85
else:
    zmq = import_zmq()

_REDIAL = 0.25  # A site dials again after this many seconds.
_CURVE_BYTES = 33  # CURVE adds this many bytes to a frame.
# Each end of a connection sends this many bytes to set it up.
_HANDSHAKE_OF_CALLER = 567
_HANDSHAKE_OF_LISTENER = 301
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class Dialling(NamedTuple):
    """The sockets of a connection that this site has dialled."""

    socket: zmq.Socket
    monitor: zmq.Socket


@dataclasses.dataclass
class Link:
    name: str
    is_dialled: bool  # If false, the neighbour dials this site.
    reason: str  # The reason why the link is not up.
    dialling: Dialling | None = None
    route: list[bytes] | None = None  # The parts that go before each frame, or None while the link is down.
    frames_sent: int = 0  # Both counts of frames begin anew with each connection.
    frames_received: int = 0
    last_received: float = 0.0
    last_sent: float = 0.0
    redial_at: float = 0.0
    payload_bits: int = 0
    wire_bytes: int = 0
    replaced: "Link | None" = None  # The caller's earlier connection, from which the present one took over.

    @property
    def is_up(self) -> bool:
        return self.route is not None


class Arrival(NamedTuple):
    link: Link
    frames: list[bytes] | None  # None stands for a new connection.


class Links:
    """A site's sockets, which one thread at a time may use."""

    def __init__(self, study: Study, name: str, key: KeyPair, listen: Address | None, files: RecordFiles) -> None:
        self._study = study
        self._key = key
        self._links = {other: _new_link(study, name, other) for other in study.keys if other in study.links[name]}
        self._callers = {study.keys[link.name]: link for link in self if not link.is_dialled}
        # A slow look-up would hold up the heartbeats later on.
        self._needs_ipv6 = {
            link.name: addresses.needs_ipv6(study.addresses[link.name]) for link in self if link.is_dialled
        }
        # A silent connection may be dead at one end only, which nothing but a new one would show.
        self._longest_silence = min(max(study.patience / 2, 5), 30)

        self._records = Records(files)
        self._context = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        self._poller = zmq.Poller()
        # ZeroMQ asks this socket whether to admit a caller's key. Were it not there first, all would be admitted.
        self._authenticator = self._polled(self._context.socket(zmq.REP))
        self._authenticator.bind("inproc://zeromq.zap.01")
        self._router = self._secure_socket(zmq.ROUTER)
        self._router_monitor = self._monitor_of(self._router, _FAILED)
        self._router.curve_server = True
        self._router.router_mandatory = True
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
        # The transcript comes first, so that nothing leaves which is not in it.
        self._records.transcribe(link.name, purpose, str(kind), attempt, step, body)
        socket = self._router if link.dialling is None else link.dialling.socket
        wire_bytes_before = link.wire_bytes
        try:
            for piece in messages.frames(kind, attempt, step, body):
                frame = _numbered(link.frames_sent) + piece
                link.frames_sent += 1
                socket.send_multipart([*link.route, frame], zmq.NOBLOCK)
                link.wire_bytes += _wire_bytes(frame)
        except zmq.ZMQError:
            self.hang_up(link, "no answer since its connection closed")
            return
        payload_bytes = len(body) if kind.carries_a_run else 0
        link.last_sent = time.monotonic()
        link.payload_bits += 8 * payload_bytes
        self._records.log(link.name, purpose, str(kind), payload_bytes, link.wire_bytes - wire_bytes_before)

    def send_on_replaced(self, link: Link, kind: Kind, body: bytes) -> None:
        """Send a last message on a caller's earlier connection, at whose end another process may still be running."""
        if link.replaced is not None:
            self.send(link.replaced, kind, 0, 0, body, "link")
            link.wire_bytes += link.replaced.wire_bytes
            link.replaced = None

    def receive(self, seconds: float) -> Iterator[Arrival]:
        """Wait this long at most, and yield the frames that have come and each new connection."""
        for link in self:
            if link.is_dialled:
                self._keep_dialling(link)
        ready = dict(self._poller.poll(1000 * seconds))  # type: ignore[arg-type]
        if self._authenticator in ready:
            self._authenticate()
        if self._router in ready:
            yield from self._from_callers()
        if self._router_monitor in ready and _event(self._router_monitor) == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._blame_callers("key refused, since a caller has another key for this site, or is no site")
        for link in self:
            dialling = link.dialling
            if dialling is not None and (dialling.socket in ready or dialling.monitor in ready):
                event = _event(dialling.monitor) if dialling.monitor in ready else None
                yield from self._from_dialled(link, dialling.socket, event)

    def hang_up(self, link: Link, reason: str) -> None:
        """Drop a connection. A link that this site dials is then dialled again."""
        if link.dialling is not None:
            link.dialling.socket.disable_monitor()
            for socket in link.dialling:
                self._poller.unregister(socket)
                socket.close()
        link.dialling = None
        link.route = None
        link.reason = reason
        link.redial_at = time.monotonic() + _REDIAL

    def has_news(self) -> bool:
        return bool(self._poller.poll(0))

    def close(self) -> None:
        self._context.destroy(linger=500)
        self._records.close()

    def _polled(self, socket: zmq.Socket) -> zmq.Socket:
        self._poller.register(socket, zmq.POLLIN)
        return socket

    def _secure_socket(self, kind: int) -> zmq.Socket:
        """Return a socket that speaks CURVE with this site's key."""
        socket = self._polled(self._context.socket(kind))
        socket.curve_publickey = self._key.public
        socket.curve_secretkey = self._key.secret
        socket.maxmsgsize = messages.MOST_BYTES
        socket.sndhwm = 0  # The queue of frames to send has no limit.
        socket.handshake_ivl = 10_000
        return socket

    def _monitor_of(self, socket: zmq.Socket, events: int) -> zmq.Socket:
        """Return a socket that reports these events of another's connections."""
        address = f"inproc://monitor-{time.monotonic_ns()}-{id(socket)}"
        return self._polled(socket.get_monitor_socket(events, address))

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

    def _keep_dialling(self, link: Link) -> None:
        if link.is_up and time.monotonic() - link.last_received > self._longest_silence:
            self.hang_up(link, "no answer since its connection fell silent")
        if link.dialling is None and time.monotonic() >= link.redial_at:
            self._dial(link)

    def _dial(self, link: Link) -> None:
        socket = self._secure_socket(zmq.DEALER)
        monitor = self._monitor_of(socket, _FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        link.dialling = Dialling(socket, monitor)
        socket.curve_serverkey = self._study.keys[link.name].encode()
        socket.ipv6 = self._needs_ipv6[link.name]
        socket.reconnect_ivl = int(1000 * _REDIAL)
        socket.connect_timeout = 5000
        socket.connect(f"tcp://{self._study.addresses[link.name]}")

    def _authenticate(self) -> None:
        """Admit only the neighbours that should call, and have ZeroMQ mark each of their frames with the key."""
        version, request, _domain, _address, _identity, mechanism, *credentials = self._authenticator.recv_multipart()
        key = zmq.utils.z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        is_known = key.decode() in self._callers
        status = b"200" if is_known else b"400"
        self._authenticator.send_multipart([version, request, status, b"", key, b""])
        if not is_known:
            self._blame_callers("key refused, since a caller's key is that of no neighbour in this study")

    def _blame_callers(self, reason: str) -> None:
        """Give the reason to every caller that is not connected, since a failed handshake does not say whose it was."""
        for link in self._callers.values():
            if not link.is_up:
                link.reason = reason

    def _from_callers(self) -> Iterator[Arrival]:
        identity, *frames = self._router.recv_multipart(copy=False)
        link = self._callers[str(frames[0]["User-Id"])]
        route = [identity.bytes]
        contents = [frame.bytes for frame in frames]
        # Any frame but a connection's first is left over from one that has been replaced.
        if link.route != route and contents[0].startswith(_numbered(0)):
            link.replaced = dataclasses.replace(link, wire_bytes=0, replaced=None)
            yield self._connected(link, route, _HANDSHAKE_OF_LISTENER)
        if link.route == route:
            yield from self._in_order(link, contents)

    def _from_dialled(self, link: Link, socket: zmq.Socket, event: int | None) -> Iterator[Arrival]:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            yield self._connected(link, [], _HANDSHAKE_OF_CALLER)
        while link.is_up and int(socket.getsockopt(zmq.EVENTS)) & zmq.POLLIN:
            yield from self._in_order(link, socket.recv_multipart())
        address = self._study.addresses[link.name]
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.hang_up(link, "key refused, since its study has another key for this site, or no link to it")
        elif event is not None and event & _FAILED:
            self.hang_up(link, f"key refused, or what answers at {address} is no site, as at a tunnel to nowhere")
        elif event == zmq.EVENT_DISCONNECTED:
            self.hang_up(link, f"no answer at {address} since its connection closed")

    def _in_order(self, link: Link, frames: list[bytes]) -> Iterator[Arrival]:
        """Yield the frames without their number, or hang up if that is not the one that is due."""
        number = _numbered(link.frames_received)
        if not frames[0].startswith(number):
            self.hang_up(link, "no answer since a message was lost on the way")
            return
        link.last_received = time.monotonic()
        link.frames_received += 1
        yield Arrival(link, [frames[0].removeprefix(number), *frames[1:]])

    def _connected(self, link: Link, route: list[bytes], handshake_bytes: int) -> Arrival:
        link.route = route
        link.reason = "no answer on its open connection"
        link.frames_sent = 0
        link.frames_received = 0
        link.last_received = time.monotonic()
        link.wire_bytes += handshake_bytes
        self._records.log(link.name, "link", "handshake", 0, handshake_bytes)
        return Arrival(link, None)


def _new_link(study: Study, name: str, other: str) -> Link:
    if study.dials(name, other):
        return Link(other, is_dialled=True, reason=f"no answer at {study.addresses[other]}")
    return Link(other, is_dialled=False, reason="no answer, since it has not called")


def _numbered(count: int) -> bytes:
    return (count % 2**32).to_bytes(4, "little")


def _wire_bytes(frame: bytes) -> int:
    """Return the bytes of a frame once it is encrypted and ZeroMQ has put its flags and length before it."""
    encrypted = len(frame) + _CURVE_BYTES
    return encrypted + (2 if encrypted < 256 else 9)


def _event(monitor: zmq.Socket) -> int:
    return zmq.utils.monitor.recv_monitor_message(monitor)["event"]
