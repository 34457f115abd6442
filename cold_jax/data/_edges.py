"""A graph from a text file with one edge a line."""

import re
from pathlib import Path
from typing import Any

from cold_jax.data import _text

_HEADERS = ({"source", "target"}, {"from", "to"}, {"src", "dst"})


def read_edges(path: Path) -> Any:
    import networkx

    try:
        text, _ = _text.decode(_text.read_bytes(path))
        pairs: list[list[str]] = []
        for line, content in enumerate(text.split("\n"), 1):
            ends = [end.strip('"') for end in re.findall(r"[^\s,;]+", content.partition("#")[0]) if end != "{}"]
            if len(ends) not in (0, 2):
                raise ValueError(f"row {line} holds {content.strip()[:40]!r}, but an edge is two nodes and no weight.")
            if ends and (pairs or {end.casefold() for end in ends} not in _HEADERS):
                pairs.append(ends)
        numbered = [all(end.isdecimal() for end in pair) for pair in pairs]
        if not pairs:
            raise ValueError("it holds no edge.")
        if any(numbered) and not all(numbered):
            raise ValueError(
                f"the edge {' '.join(pairs[numbered.index(False)])!r} names its nodes, and others number them."
            )
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    return networkx.Graph([tuple(map(int if all(numbered) else str, pair)) for pair in pairs])
