"""Join network namespaces by virtual cables with a set bandwidth and delay. It needs Linux, root and iproute2.

A cable is two TAP devices with a relay between them, since not every kernel has the `netem` that could delay packets.
"""

import asyncio
import contextlib
import ctypes
import fcntl
import math
import os
import struct
import subprocess
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_TUNSETIFF, _TAP_WITHOUT_PREFIX, _CLONE_NEWNET = 0x400454CA, 0x1002, 0x40000000


def host(node: int) -> str:
    return f"10.200.0.{node + 1}"


def bytes_sent(neighbour: int) -> int:
    """Return what this namespace's interface to a neighbour has sent, with all headers and acknowledgements."""
    return int(Path(f"/sys/class/net/to{neighbour}/statistics/tx_bytes").read_text())


class Cables:
    def __init__(self, namespaces: list[str]) -> None:
        self.namespaces, self.bandwidth, self.delay = namespaces, math.inf, 0.0
        self.loop, self._free_at = asyncio.new_event_loop(), dict[int, float]()

    def relay(self, source: int, sink: int) -> None:
        packet = os.read(source, 2**16)
        self._free_at[source] = max(self._free_at.get(source, 0), self.loop.time()) + 8 * len(packet) / self.bandwidth
        self.loop.call_at(self._free_at[source] + self.delay, os.write, sink, packet)


@contextlib.contextmanager
def joined(size: int, links: Sequence[tuple[int, int]]) -> Iterator[Cables]:
    """Make a namespace for each node, which reaches only its neighbours, and remove them all at the end."""
    cables = Cables([f"cold-jax-{os.getpid()}-{node}" for node in range(size)])
    with contextlib.ExitStack() as cleanup:
        for name in cables.namespaces:
            _ip(f"netns add {name}")
            cleanup.callback(_ip, f"netns delete {name}")
        for a, b in links:
            ends = [_open_tap(cables.namespaces[own], own, other) for own, other in ((a, b), (b, a))]
            for source, sink in (ends, ends[::-1]):
                cleanup.callback(os.close, source)
                cables.loop.add_reader(source, cables.relay, source, sink)
        relay = threading.Thread(target=cables.loop.run_forever)
        relay.start()
        cleanup.callback(relay.join)
        cleanup.callback(cables.loop.call_soon_threadsafe, cables.loop.stop)
        yield cables


def _open_tap(namespace: str, own: int, other: int) -> int:
    def inside() -> int:
        with open(f"/run/netns/{namespace}") as file:
            if ctypes.CDLL(None).setns(file.fileno(), _CLONE_NEWNET):
                raise OSError(f"Cannot enter the namespace {namespace}.")
        tap = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", f"to{other}".encode(), _TAP_WITHOUT_PREFIX))
        return tap

    with ThreadPoolExecutor(1) as thread:  # Only this thread changes its namespace.
        tap = thread.submit(inside).result()
    _ip(f"-n {namespace} link set to{other} addrgenmode none")
    _ip(f"-n {namespace} address add {host(own)} peer {host(other)} dev to{other}")
    _ip(f"-n {namespace} link set to{other} up")
    return tap


def _ip(arguments: str) -> None:
    subprocess.run(["ip", *arguments.split()], check=True)
