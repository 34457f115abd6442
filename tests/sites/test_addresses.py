"""Where a site listens. Names are looked up in a table here, and nothing listens beyond loopback."""

import socket

import pytest

from cold_jax._sites import addresses
from cold_jax._sites.study import Address
from tests.sites.harness import Study

HOSTS = {
    "ward7.example.org": ["127.0.1.1"],
    "ward7": ["::1", "127.0.0.1"],
    "public.example.org": ["127.0.1.1"],
    "tunnel": ["127.0.0.1"],
    "localhost": ["::1", "127.0.0.1"],
    "both.example.org": ["2001:db8::7", "192.0.2.7"],
    "six.example.org": ["2001:db8::7"],
}


@pytest.fixture
def hosts(monkeypatch):
    def look_up(host, *_, **__):
        if host == "unknown":
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(None, None, None, "", (found, 0)) for found in HOSTS.get(host, [host])]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(socket, "gethostname", lambda: "Ward7")


@pytest.mark.parametrize(
    ("host", "listens_at", "is_ipv6"),
    [
        ("ward7.example.org", "*", False),
        ("ward7", "*", False),
        ("public.example.org", "*", False),
        ("tunnel", "127.0.0.1", False),
        ("localhost", "127.0.0.1", False),
        ("127.0.1.1", "127.0.1.1", False),
        ("[::1]", "[::1]", True),
        ("both.example.org", "192.0.2.7", False),
        ("six.example.org", "[2001:db8::7]", True),
    ],
)
def test_only_a_machines_own_name_leads_from_loopback_to_all_interfaces(hosts, host, listens_at, is_ipv6):
    assert addresses.to_listen_at(Address(host, 7101)) == (listens_at, 7101)
    assert addresses.needs_ipv6(Address(host, 7101)) == is_ipv6


def test_a_name_that_is_not_found_cannot_be_listened_at_but_may_be_dialled_later(hosts, tmp_path):
    assert addresses.needs_ipv6(Address("unknown", 7101))
    with pytest.raises(OSError, match="Cannot listen at unknown:7101: Name or service not known"):
        Study(tmp_path).site("north", listen="unknown:7101").__enter__()


def test_sites_meet_over_ipv6_and_say_where_they_listen(tmp_path, caplog):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    study = Study(tmp_path, [["north", "east"]])
    study.path.write_text(study.path.read_text().replace("127.0.0.1", "[::1]"))
    with caplog.at_level("INFO", "cold_jax.sites"):
        assert study.in_threads(lambda site, name: site.average(len(name)).params) == {"north": 4.5, "east": 4.5}
    assert [text for text in caplog.messages if "Listening" in text] == [f"Listening at [::1]:{study.ports['north']}."]
