"""Studies on loopback, their sites as threads or processes, and a cable between two of them that can be cut."""

import collections
import contextlib
import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import stats

import cold_jax as cj
from cold_jax._sites.keys import read_key, write_key
from cold_jax._sites.session import Session
from experiments.studies import free_port
from tests.problems import CACHE_EVERYTHING, ROOT

PATH = [["north", "east"], ["east", "west"]]


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


@contextlib.contextmanager
def all_that_is_sent():
    """By the name of each site in this process, the bodies of its messages before they are encrypted."""
    sent, send = collections.defaultdict(bytes), Session.send

    def noted(session, names, kind, body):
        sent[session.name] += body if names else b""
        send(session, names, kind, body)

    with mock.patch.object(Session, "send", noted):
        yield sent


def transcript(path):
    """The lines of a transcript, less those that only keep a link going, with their payloads as bytes."""
    lines = [json.loads(line) for line in Path(path).read_text().splitlines()]
    return [line | {"payload": bytes.fromhex(line["payload"])} for line in lines if line["purpose"] != "link"]


def masked_bytes(lines):
    """All that a leaf has sent besides its descriptions, which must be masked sums."""
    assert {line["kind"] for line in lines} == {"description", "masked sum"}
    return np.frombuffer(b"".join(line["payload"] for line in lines if line["kind"] == "masked sum"), np.uint8)


def is_uniform(digits):
    return len(digits) > 2000 and stats.chisquare(np.bincount(digits.astype(np.uint8), minlength=256)).pvalue > 1e-9


class Processes:
    """They run in a folder, where their output goes, and end with the block."""

    def __init__(self, folder):
        self.folder, self.processes = Path(folder), []

    def python(self, name, *arguments):
        environment = os.environ | CACHE_EVERYTHING | {"PYTHONPATH": str(ROOT)}
        with (self.folder / f"{name}.out").open("w") as out, (self.folder / f"{name}.err").open("w") as err:
            self.processes.append(
                subprocess.Popen([sys.executable, *arguments], cwd=self.folder, env=environment, stdout=out, stderr=err)
            )
        return self.processes[-1]

    def read(self, file):
        return (self.folder / file).read_text() if (self.folder / file).exists() else ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()


class Study(Processes):
    """The last site only dials out."""

    def __init__(self, folder, links=PATH, **options):
        super().__init__(folder)
        self.links, self.options = links, {"patience": 20, **options}
        self.names = list(dict.fromkeys(name for link in links for name in link))
        files = {name: self.folder / f"{name}.key" for name in self.names}
        self.keys = {
            name: read_key(file).public.decode() if file.exists() else write_key(file) for name, file in files.items()
        }
        self.ports = {name: free_port() for name in self.names[:-1]}
        self.path = self.write("study.toml")

    def write(self, file, keys=(), ports=(), **options):
        lines = [
            f"{name} = {json.dumps(value)}" for name, value in ({"links": self.links} | self.options | options).items()
        ]
        for name, key in (self.keys | dict(keys)).items():
            port = (self.ports | dict(ports)).get(name)
            lines += [f"[sites.{name}]", f'key = "{key}"', f'address = "127.0.0.1:{port}"' * bool(port)]
        (self.folder / file).write_text("\n".join(lines))
        return self.folder / file

    def site(self, name, path=None, key=None, **options):
        return cj.Site(path or self.path, name, key=self.folder / f"{key or name}.key", **options)

    def in_threads(self, work, **sites):
        """Each site's result of `work(site, name)`, or what it raised. A site that is given as None stays away."""
        sites = {name: site for name in self.names if (site := sites.get(name, self.site(name)))}

        def run(name):
            try:
                with sites[name] as site:
                    return work(site, name)
            except Exception as error:
                return error

        with ThreadPoolExecutor(len(sites)) as threads:
            return dict(zip(sites, threads.map(run, sites), strict=True))

    def start(self, name, *flags, path=None):
        files = [f"{name}.csv", "--key", f"{name}.key", "--out", f"{name}.json", "--log", f"{name}.log"]
        files += ["--transcript", f"{name}.jsonl"]
        return self.python(name, "-m", "cold_jax", "site", str(path or self.path), name, *files, "--json", *flags)


class Cable:
    """It leads to a port, and keeps what has passed each way."""

    def __init__(self, target, delay=0):
        self.target, self.delay, self.port = target, delay, free_port()
        self.is_cut, self.passed, self._open = False, (bytearray(), bytearray()), []
        self._server = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._open.append(near := self._server.accept()[0])
                try:
                    self._open.append(far := socket.create_connection(("127.0.0.1", self.target)))
                except OSError:
                    near.close()
                    continue
                for ends in ((near, far, self.passed[0]), (far, near, self.passed[1])):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink, passed):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                time.sleep(self.delay)
                if not self.is_cut:
                    sink.sendall(data)
                    passed += data
            sink.shutdown(socket.SHUT_WR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for opened in (self._server, *self._open):
            with contextlib.suppress(OSError):
                opened.shutdown(socket.SHUT_RDWR)
            opened.close()
