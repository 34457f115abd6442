"""Read a graph from a file: GML, GraphML, Pajek, or an edge list with one edge on each line."""

import collections
import csv
import itertools
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from cold_jax.data._text import NumberFormat, as_utf8, damaged_on, errors_naming, is_number, normal_form, read_bytes

_END_NAMES = (("source", "target"), ("from", "to"), ("src", "dst"), ("node1", "node2"), ("fromnodeid", "tonodeid"))
_COMMENT_LINE = re.compile(r"\s*(%|//|#(?!\w))")
_OUTSIDE_QUOTES = r'(?=[^"]*(?:"[^"]*"[^"]*)*$)'
_COMMENT = re.compile(rf"(\s#(?!\w)|(?<=[\d}}]) +#){_OUTSIDE_QUOTES}.*")  # Any other "#" is part of a name.
_TUPLE = re.compile(rf"(?<![^\s,;|])\((?:[^()]|\([^()]*\))*\)(?![^\s,;|]){_OUTSIDE_QUOTES}")
_ATTRIBUTES = re.compile(r"""[\s,;]+"?\{(.*)\}"?\s*$""")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    has_attributes: bool


def read_edges(path: Path, connected: bool = True, directed: bool = False) -> Any:
    """Return a NetworkX graph. Knowing it `connected` helps to find a header.

    `graph.graph` holds "notes", and under "labels" the name of each id if the file gives its nodes both.
    """
    import networkx

    with errors_naming(path):
        content, notes = as_utf8(read_bytes(path.expanduser()))
        text, kind = content.decode(), networkx.DiGraph if directed else networkx.Graph
        if (found := _parse_markup(text)) is None:
            graph, labels = kind(_edge_list(text, connected, notes)), {}
        else:
            notes += ["The edges' directions were ignored; --directed keeps them."] * (found.is_directed() > directed)
            notes += ["The edges' attributes were ignored."] * any(data for *_, data in found.edges(data=True))
            graph, labels = kind(list((found.to_directed() if directed else found).edges())), _labels(found, notes)
            graph.add_nodes_from(found)
    names = {node: labels.get(node, node) for node in graph}
    if all(str(name).isdecimal() for name in names.values()):
        names = {node: int(name) for node, name in names.items()}
    graph = networkx.relabel_nodes(graph, names)
    graph.graph.update(notes=notes, labels={str(node): names[node] for node in labels})
    return graph


def _parse_markup(text: str) -> Any:
    """Return the graph of a GraphML, GML or Pajek file, or None for any other text."""
    import networkx

    with damaged_on(networkx.NetworkXError, SyntaxError, KeyError, TypeError, AttributeError, IndexError):
        if re.search(r"<graphml[\s>]", text[:2000]):
            found = networkx.parse_graphml(re.sub(r"^\s*<\?xml.*?\?>", "", text))
        elif re.search(r"^\s*graph\s*\[", text[:2000], re.MULTILINE):
            # Published files repeat labels and edges, and hold more than ASCII, all of which NetworkX refuses.
            plain = text.encode("ascii", "xmlcharrefreplace").decode()
            plain = plain if "multigraph" in plain else re.sub(r"graph\s*\[", "graph [ multigraph 1", plain, count=1)
            found = networkx.parse_gml(plain, label="id")
        elif re.search(r"^\s*\*vertices\s+\d", text[:2000], re.MULTILINE | re.IGNORECASE):
            found = _parse_pajek(text)
        else:
            return None
    if not found.number_of_edges():
        raise ValueError("it holds no edge.")
    return found


def _parse_pajek(text: str) -> Any:
    """Give NetworkX one section at a time. It would merge nodes of one label, and take a later heading for an edge."""
    import networkx

    lines = "\n".join(line.strip() for line in text.split("\n") if line.strip() and not line.lstrip().startswith("%"))
    sections = [(part.split()[0].casefold(), *part.strip().split("\n")) for part in re.split(r"(?m)^(?=\*)", lines)[1:]]
    _, heading, *listed = next(section for section in sections if section[0] == "*vertices")
    graph = networkx.MultiDiGraph()
    count, *first_mode = map(int, re.findall(r"\d+", heading.partition("%")[0])[:2])
    graph.add_nodes_from(map(str, range(1, count + 1)))
    vertices = [f"*vertices {len(graph)}", *(f"{node} {node}" for node in graph)]
    for cells in csv.reader((line.replace("\t", " ") for line in listed), delimiter=" ", skipinitialspace=True):
        graph.nodes[cells[0]].update(label=cells[1] if cells[1:] else None)
    has_arcs = False
    for name, _, *rows in sections:
        if name in ("*edgeslist", "*arcslist"):
            name, rows = name.removesuffix("list"), [f"{u} {v}" for u, *ends in map(str.split, rows) for v in ends]
        if name not in ("*network", "*vertices", "*edges", "*arcs", "*matrix"):
            raise ValueError(f"its section {name} is no part of a Pajek network.")
        if name == "*matrix" and rows:
            arcs = _matrix_arcs(" ".join(rows).split(), count, *first_mode)
            has_arcs |= set(arcs) != {(v, u) for u, v in arcs}
            graph.add_edges_from((u, v, {} if weight == 1 else {"weight": weight}) for (u, v), weight in arcs.items())
        elif name in ("*edges", "*arcs") and rows:
            if stray := [row for row in rows if sum(end in graph for end in row.split()[:2]) < 2]:
                raise ValueError(f"it holds {stray[0][:40]!r}, but an edge is two numbers from 1 to {len(graph)}.")
            part = networkx.parse_pajek([*vertices, name, *rows])
            has_arcs |= part.is_directed()
            graph.add_edges_from(part.to_directed().edges(data=True))
    return graph if has_arcs else graph.to_undirected()


def _matrix_arcs(entries: list[str], count: int, first_mode: int = 0) -> dict[tuple[str, str], float]:
    """Return the weight of each arc. With two modes, rows are the `first_mode` nodes and columns the rest."""
    rows, columns = range(1, (first_mode or count) + 1), range(first_mode + 1, count + 1)
    if len(entries) == count**2:
        rows = columns = range(1, count + 1)
    if len(entries) != len(rows) * len(columns):
        problem = f"its matrix has {len(entries):,} entries, not {len(rows):,} rows of {len(columns):,}"
        raise ValueError(f"{problem}; it may be truncated.")
    arcs = {}
    for (u, v), entry in zip(itertools.product(map(str, rows), map(str, columns)), entries, strict=True):
        if (weight := NumberFormat(".", False).parse(entry.replace(",", "."))) is None:
            raise ValueError(f"its matrix holds {entry[:40]!r} in row {u}, which is no number.")
        if weight:
            arcs[u, v] = weight
    # A two-mode matrix has no place for the way back, so its entries are edges.
    return arcs if rows == columns else arcs | {(v, u): weight for (u, v), weight in arcs.items()}


def _labels(graph: Any, notes: list[str]) -> dict[Any, str]:
    """Return each node's label by its id, if the ids only count the nodes and the labels tell them all apart."""
    labels = {node: data.get("label", data.get("name")) for node, data in graph.nodes(data=True)}
    labels = {node: normal_form(str(label)) for node, label in labels.items() if label is not None}
    if not labels or not all(re.fullmatch(r"n?\d+", str(node)) for node in graph):
        return {}
    if len({int(label) if label.isdecimal() else label for label in labels.values()}) < len(graph):
        notes.append("The nodes are named by their ids, since some labels are repeated or absent.")
        return {}
    return labels


def _rows(text: str, notes: list[str]) -> list[_Row]:
    """Split each line at its own delimiter, without comments and without NetworkX's dictionary of attributes."""
    rows, lines = [], unicodedata.normalize("NFKC", text).split("\n")
    head = [_TUPLE.sub("", line) for line in lines[:100]]
    by_frequency = sorted("\t;|,", key=lambda mark: -round(3 * sum(mark in line for line in head) / len(head)))
    commented = list[int]()
    for line, whole in enumerate(lines, 1):
        content = "" if _COMMENT_LINE.match(whole) else _COMMENT.sub("", whole).strip(" ")
        commented += [line] * bool(content and "#" in whole[len(content) :])
        attributes = _ATTRIBUTES.search(content)
        cells = _cells(content[: attributes.start()] if attributes else content, by_frequency)
        if any(cells):
            rows.append(_Row(line, cells, bool(attributes and attributes[1].strip())))
    # A line such as "#3 hub" is a comment, unless other nodes have such names.
    hashed = {row.line: row.cells for row in rows if lines[row.line - 1].lstrip().startswith("#")}
    if any(row.cells[1].startswith("#") for row in rows if row.cells[1:]):
        return rows
    rows = [row for row in rows if row.line not in hashed]
    nodes = {cell for row in rows for cell in row.cells[:2]}
    commented += [line for line, cells in hashed.items() if nodes.intersection(cells[1:2])]
    notes += [f"In row {line}, '#' was taken to begin a comment; quote a name that has one." for line in commented[:1]]
    return rows


def _cells(content: str, delimiters: list[str]) -> list[str]:
    if _TUPLE.fullmatch(content.rstrip(",")):  # A line that is one tuple is an edge.
        content = content.rstrip(",")[1:-1]
    content = _TUPLE.sub(lambda node: f'"{node[0]}"' if "," in node[0] else node[0], content)
    unquoted = re.sub('"[^"]*"', "0", content).strip()
    # Between numbers and spaces, a comma is a weight's decimal mark.
    marks = [] if re.match(r"\d+ +\d+ ", unquoted) else delimiters
    delimiter = next((mark for mark in marks if mark in unquoted), " ")
    content = content.replace("\t", " ") if delimiter == " " else content
    cells = [normal_form(cell) for cell in next(csv.reader([content], delimiter=delimiter, skipinitialspace=True), [])]
    is_aligned = delimiter == " " or (delimiter == "\t" and cells[0] and not cells[1])
    return list(filter(None, cells)) if is_aligned else cells


def _edge_list(text: str, connected: bool, notes: list[str]) -> list[tuple[str, str]]:
    rows = _rows(text, notes)
    if text.startswith("%%MatrixMarket"):
        rows = rows[1:]  # The first row states the matrix's size.
    stated = next(((k, ends) for k, row in enumerate(rows[:20]) if (ends := _named_ends(row.cells))), None)
    above, (u, v) = (stated[0] + 1, stated[1]) if stated else (_rows_above(rows, connected), (0, 1))
    for row in rows[: above - bool(stated)]:
        notes.append(f"Row {row.line} was skipped as a title or header: {' '.join(row.cells)[:60]!r}.")
    if not (rows := rows[above:]):
        raise ValueError("it holds no edge.")
    _check_edges(rows, u, v, text, bool(stated))
    if any(row.has_attributes or sum(map(bool, row.cells)) > 2 for row in rows):
        notes.append("Weights and other columns were ignored; only the two nodes of each edge count.")
    return [(row.cells[u], row.cells[v]) for row in rows]


def _named_ends(cells: list[str]) -> tuple[int, int] | None:
    """Return the positions of an edge's two nodes if the row is a header such as "source, target"."""
    names = [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]
    for ends in _END_NAMES:
        if set(ends) <= set(names):
            return names.index(ends[0]), names.index(ends[1])
    return None


def _rows_above(rows: list[_Row], connected: bool) -> int:
    """Count the leading rows that are titles, or a header whose column names we do not know."""
    degrees = collections.Counter(cell for row in rows for cell in row.cells[:2])
    numbered = 2 * sum(all(map(str.isdecimal, row.cells[:2])) for row in rows) >= len(rows)

    def is_no_edge(cells: list[str], below: list[_Row]) -> bool:
        if len(cells) < 2 or not all(cells[:2]):
            return not cells[0].isdecimal()
        if all(map(str.isdecimal, cells[:2])):  # The row may state the numbers of nodes and edges.
            return int(cells[1]) == len(below) > int(cells[0]) == len({end for row in below for end in row.cells[:2]})
        usual = below[-1].cells
        unweighted = len(usual) > 2 and is_number(usual[2]) and not (len(cells) > 2 and is_number(cells[2]))
        # In a connected graph, every edge meets another.
        meets = [end for end in cells[:2] if degrees[end] > 1] + [cell for cell in cells[2:] if degrees[cell]]
        is_last = any(degrees[end] > 1 for end in below[0].cells[:2])
        return numbered or (not meets and ((connected and is_last) or unweighted or len(cells) != len(usual)))

    tried = range(min(len(rows) - 1, 20))
    return next((k for k in tried if not is_no_edge(rows[k].cells, rows[k + 1 :])), len(tried))


def _check_edges(rows: list[_Row], u: int, v: int, text: str, has_header: bool) -> None:
    def error(row: _Row, problem: str) -> ValueError:
        return ValueError(f"row {row.line} holds {text.split(chr(10))[row.line - 1].strip()[:40]!r}, {problem}.")

    widths = collections.Counter(len(row.cells) for row in rows)
    numbered = [all(cell.isdecimal() for cell in row.cells[u : u + 1] + row.cells[v : v + 1]) for row in rows]
    mostly, least = 2 * sum(numbered) >= len(rows), max(2, min(widths))
    for row, has_numbers in zip(rows, numbered, strict=True):
        if len(row.cells) <= max(u, v) or not (row.cells[u] and row.cells[v]):
            raise error(row, "but an edge is two nodes; the file may be truncated")
        if any(end.count("(") != end.count(")") or end.endswith('"') for end in (row.cells[u], row.cells[v])):
            raise error(row, "in which a bracket or a quotation is cut in two. Give one edge a row")
        if mostly and not has_numbers:
            raise error(row, "which names its nodes, where others number them")
        more = [cell for cell in row.cells[least:] if cell.isdecimal() or not is_number(cell)]
        if not has_header and any(more):
            advice = "Give one edge a row, with commas between names that have spaces"
            raise error(row, f"more cells than other rows. {advice}")
    cells = [row.cells for row in rows]
    if len(cells) > 2 and widths == {len(cells): len(cells)} and cells == list(map(list, zip(*cells, strict=True))):
        raise ValueError("it is a matrix; give one edge a row.")
