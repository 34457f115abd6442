"""Read the study file, which all sites hold: who takes part, who talks to whom, and what is fitted."""

import dataclasses
import difflib
import ipaddress
import json
import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from cold_jax._utils.formatting import format_names

FORMAT_VERSION = 1
PUBLIC_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")  # ZeroMQ writes a key in 40 of these signs.
_NAME = re.compile(r"\w([\w .-]{0,62}\w)?")
_ADDRESS = re.compile(r"(?P<host>[A-Za-z0-9][A-Za-z0-9.-]{0,252}|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5})")
_MOST_BYTES = 2**16
# The types that TOML may give for each kind of option. Those besides `list` are also the types of a list's entries.
_KINDS: dict[str, tuple[type, ...]] = {
    "text": (str,),
    "a column's name or position": (str, int),
    "a list of columns": (list, str, int),
    "a list of texts or numbers": (list, str, int, float),
    "a class": (str, int, float, bool),
    "a number": (int, float),
    "a whole number": (int,),
    "true or false": (bool,),
}
# A study takes the options of `fit`, less those that simulate a network or name a file.
OPTIONS = {
    **dict.fromkeys(("target", "event", "censored", "weights", "offset"), "a column's name or position"),
    **dict.fromkeys(("columns", "drop", "categorical"), "a list of columns"),
    "positive": "a class",
    "na_values": "a list of texts or numbers",
    **dict.fromkeys(("decimal", "encoding", "missing", "loss", "ties", "weights_are", "method", "compressor"), "text"),
    **dict.fromkeys(("l2", "l1", "delta", "tol"), "a number"),
    **dict.fromkeys(("steps", "seed"), "a whole number"),
    **dict.fromkeys(("header", "intercept", "standardise", "float32", "summary", "robust"), "true or false"),
}
_SPELLINGS = {"standardize": "standardise", "max_steps": "steps"}
_SETTINGS = ("version", "sites", "links", "patience", "on_lost_site")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclasses.dataclass(frozen=True)
class Study:
    keys: dict[str, str]  # The public key of each site, in the order that numbers the nodes.
    addresses: dict[str, Address]
    links: nx.Graph
    patience: float
    on_lost_site: str
    options: dict[str, Any]

    def dials(self, caller: str, other: str) -> bool:
        """Tell whether `caller` opens the link. If both have an address, the one that is listed later does."""
        if other not in self.addresses:
            return False
        names = list(self.keys)
        return caller not in self.addresses or names.index(caller) > names.index(other)

    def terms(self) -> dict[str, object]:
        """Return what all sites must agree on. An address is not among it, since a tunnel gives each its own."""
        return {
            "the list of sites": list(self.keys),
            **{f"the key of {name}": key for name, key in self.keys.items()},
            "the list of sites with an address": list(self.addresses),
            "links": sorted(map(sorted, self.links.edges)),
            "patience": self.patience,
            "on_lost_site": self.on_lost_site,
            **self.options,
        }


def differences(ours: Mapping[str, object], theirs: Mapping[str, object]) -> str:
    """Say where two descriptions differ, or return "" if nowhere. No sign in the result can steer a terminal."""

    def shown(terms: Mapping[str, object], name: str) -> str:
        text = json.dumps(terms[name]) if name in terms else "not given"
        return text if len(text) <= 200 else text[:200] + "…"

    differing = [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]
    clauses = []
    for name in differing[:5]:
        escaped = json.dumps(name[:80])[1:-1]
        clauses.append(f"{escaped} is {shown(ours, name)} here and {shown(theirs, name)} there")
    return "; ".join(clauses)


def parse_address(text: object) -> Address:
    match = _ADDRESS.fullmatch(text) if isinstance(text, str) else None
    if match is None or not 0 < int(match["port"]) < 2**16 or not _is_host(match["host"]):
        raise ValueError(f'an address must be a host and a port, such as "192.0.2.7:7101", found {text!r}.')
    return Address(match["host"], int(match["port"]))


def _is_host(text: str) -> bool:
    """Tell whether a host that is written in brackets is an IPv6 address. Any other may be a name."""
    if not text.startswith("["):
        return True
    try:
        ipaddress.IPv6Address(text[1:-1])
    except ValueError:
        return False
    return True


def read_study(path: str | os.PathLike[str]) -> Study:
    with Path(path).expanduser().open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    try:
        return parse_study(content)
    except ValueError as error:
        raise ValueError(f"Cannot read the study {path}: {error}") from None


def parse_study(content: bytes) -> Study:
    if len(content) > _MOST_BYTES:
        raise ValueError(f"it is larger than {_MOST_BYTES // 1024} KiB.")
    try:
        found = tomllib.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not TOML in UTF-8 ({error}).") from None
    if found.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise ValueError(f"it has version {found['version']!r}, but this release reads {FORMAT_VERSION}.")
    keys, addresses = _sites(found.get("sites"))
    patience = found.get("patience", 600)
    if type(patience) not in (int, float) or not 1 <= patience <= 1e9:
        raise ValueError(f"patience must be a number of seconds, at least 1, found {patience!r}.")
    on_lost_site = found.get("on_lost_site", "stop")
    if on_lost_site not in ("stop", "continue"):
        raise ValueError(f'on_lost_site must be "stop" or "continue", found {on_lost_site!r}.')
    options = {_checked_option(name, value): value for name, value in found.items() if name not in _SETTINGS}
    links = _links(found.get("links"), keys, addresses)
    return Study(keys, addresses, links, patience, on_lost_site, options)


def _sites(tables: object) -> tuple[dict[str, str], dict[str, Address]]:
    """Return the key of every site, and the address of each that has one."""
    if not isinstance(tables, dict) or len(tables) < 2:
        raise ValueError("it must have a table [sites.NAME] for each of two sites or more.")
    keys: dict[str, str] = {}
    addresses: dict[str, Address] = {}
    for name, table in tables.items():
        if not _NAME.fullmatch(name):
            raise ValueError(f"a site's name may hold up to 64 letters, digits, dots and hyphens, found {name!r}.")
        if not isinstance(table, dict):
            raise ValueError(f"sites.{name} must be a table with a key and an address.")
        for entry in table:
            if entry not in ("key", "address"):
                raise ValueError(f"[sites.{name}] takes a key and an address, not {entry!r}; options go above it.")
        key = table.get("key")
        if not (isinstance(key, str) and PUBLIC_KEY.fullmatch(key)):
            raise ValueError(f"[sites.{name}] needs as its key the 40 signs that `cold-jax keygen` printed.")
        for other, other_key in keys.items():
            if other_key == key:
                raise ValueError(f"{other} and {name} have the same key; each site makes its own.")
        keys[name] = key
        if "address" in table:
            addresses[name] = parse_address(table["address"])
    return keys, addresses


def _links(pairs: object, keys: dict[str, str], addresses: dict[str, Address]) -> nx.Graph:
    if not isinstance(pairs, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise ValueError('links must list pairs of sites above the first table, such as links = [["north", "east"]].')
    names = list(keys)
    graph = nx.empty_graph(names)
    for one, other in pairs:
        for name in (one, other):
            if not isinstance(name, str) or name not in keys:
                raise ValueError(f"links names {name!r}, but the sites are {format_names(names)}.")
        if one == other:
            raise ValueError(f"links joins {one} to itself.")
        if one not in addresses and other not in addresses:
            raise ValueError(f"{one} and {other} are linked, but neither has an address that the other could dial.")
        graph.add_edge(one, other)
    apart = [name for name in names if not nx.has_path(graph, names[0], name)]
    if apart:
        raise ValueError(f"no links lead from {names[0]} to {format_names(apart)}.")
    return graph


def _checked_option(name: str, value: object) -> str:
    """Check an option and its value, and return the option's name in its usual spelling."""
    underscored = name.replace("-", "_")
    option = _SPELLINGS.get(underscored, underscored)
    if option not in OPTIONS:
        near = difflib.get_close_matches(option, [*OPTIONS, *_SETTINGS], n=1, cutoff=0.75)
        advice = f"did you mean {near[0]}?" if near else f"it takes {', '.join([*_SETTINGS, *OPTIONS])}."
        raise ValueError(f"{name!r} is no option of a study; {advice}")
    if not _is_of_kind(value, OPTIONS[option]):
        raise ValueError(f"{name} must be {OPTIONS[option]}, found {value!r}.")
    return option


def _is_of_kind(value: object, kind: str) -> bool:
    types = _KINDS[kind]
    if isinstance(value, list):
        return list in types and all(not isinstance(entry, list) and _is_of_kind(entry, kind) for entry in value)
    is_nan = isinstance(value, float) and math.isnan(value)
    return type(value) in types and not is_nan
