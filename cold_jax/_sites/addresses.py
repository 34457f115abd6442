"""Turn the address that a study gives a site into the one at which it listens, or at which it is dialled."""

import ipaddress
import socket

from cold_jax._sites.study import Address

_OWN_NAME_ON_DEBIAN = "127.0.1.1"


def needs_ipv6(address: Address) -> bool:
    """Tell whether a host has no IPv4 address just now. With IPv6 on, ZeroMQ would prefer that of a host with both."""
    try:
        return _resolved(address.host).version == 6
    except OSError:
        return True  # With IPv6 on, ZeroMQ takes whichever kind the name comes to have.


def to_listen_at(address: Address) -> Address:
    """Return a numeric address, with the host "*" for all interfaces.

    A machine often finds its own name on loopback, while the others find it elsewhere.
    """
    found = _resolved(address.host)
    label = _first_label(address.host)
    is_name = address.host.strip("[]") != str(found) and label != "localhost"
    is_own = str(found) == _OWN_NAME_ON_DEBIAN or label == _first_label(socket.gethostname())
    if is_name and is_own and found.is_loopback:
        return Address("*", address.port)
    host = str(found) if found.version == 4 else f"[{found}]"
    return Address(host, address.port)


def _resolved(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """Return a host's first IPv4 address, or else its first IPv6 one."""
    entries = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    found = [ipaddress.ip_address(socket_address[0]) for *_, socket_address in entries]
    return min(found, key=lambda address: address.version)


def _first_label(name: str) -> str:
    return name.partition(".")[0].lower()
