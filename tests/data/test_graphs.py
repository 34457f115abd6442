"""Test the graph reader on files as they are published."""

import networkx
import pytest

from cold_jax.data._graphs import read_edges

PLAIN, NUMBERED = "10 2\n2 3\n3 4\n", [[2, 3], [2, 10], [3, 4]]
ROADS, NAMED = (
    "New York,Boston\nBoston,Salem\nSalem,Troy\n",
    [["Boston", "New York"], ["Boston", "Salem"], ["Salem", "Troy"]],
)
WEIGHTED = networkx.Graph([(u, v, {"weight": 0.5, "kind": "a, b"}) for u, v in NUMBERED])
GML = """Creator "Zoë"
graph [
  node [ id 2 label "Zürich" ] node [ id 3 label "None" ] node [ id 4 label "None" ] node [ id 10 ]
  edge [ source 10 target 2 ] edge [ source 2 target 10 ] edge [ source 2 target 3 ] edge [ source 3 target 4 ]
]"""

PAJEK = """% Roads.
*Network east
*Vertices 4
 1 "New York" 0.1 0.2 0.5
 2 Boston
 3 "Salem"
 4 "Troy"
*Arcs
1 2

*Edges
2 3
4 3
"""


def edges(graph):
    return sorted(map(sorted, graph.edges))


@pytest.mark.parametrize(
    ("content", "expected", "note"),
    [
        (PLAIN.replace("3\n", "3 {}\n"), NUMBERED, ""),
        ("Source;Target\r\n# a note\r\n10;2\r\n\r\n2;3\r\n3 ; 4".encode("utf-16"), NUMBERED, ""),
        ("% sym unweighted\n% 3 4 4\n" + PLAIN, NUMBERED, ""),
        (PLAIN.replace("\n", " 1 1136070000\n"), NUMBERED, "ignored"),
        (PLAIN.replace("\n", " 0,5\n"), NUMBERED, "ignored"),
        (PLAIN.replace("3\n", "3 0.5\n"), NUMBERED, "ignored"),
        ("\n".join(networkx.generate_edgelist(WEIGHTED)), NUMBERED, "ignored"),
        ("\n".join(networkx.generate_graphml(WEIGHTED)), NUMBERED, "ignored"),
        ("\n".join(networkx.generate_graphml(networkx.DiGraph(NUMBERED))), NUMBERED, "directions"),
        (GML, NUMBERED, "named by their ids"),
        ("\n".join(networkx.generate_gml(networkx.Graph(NAMED))), NAMED, ""),
        ("\n".join(networkx.generate_gml(WEIGHTED)), NUMBERED, "ignored"),
        ("\n".join(networkx.generate_pajek(networkx.Graph(NAMED))), NAMED, "ignored"),
        (PAJEK, NAMED, "directions"),
        ("*Vertices 3\n*Edgeslist\n2 1 3\n", [[1, 2], [2, 3]], ""),
        ("source,target\nhub,ward#1\nhub,ward #2\n", [["hub", "ward #2"], ["hub", "ward#1"]], ""),
        ("# Tags.\n#a #b\nc #b\n#b #d\n", [["#a", "#b"], ["#b", "#d"], ["#b", "c"]], ""),
        ("#Links\n#4 5\n" + PLAIN.replace("3\n", "3 #new\n").replace("4\n", "4 # old\n"), NUMBERED, "comment"),
        ("#1,3\n" + PLAIN, NUMBERED, "In row 1, '#' was taken to begin a comment"),
        ("(10, 2)\n(2, 3),\n(3, 4)\n", NUMBERED, ""),
        ("a\tb\tfibre\t2\nb\tc\t\t4\nc\td\tradio\t\n", [["a", "b"], ["b", "c"], ["c", "d"]], "ignored"),
        (PLAIN.replace(" ", "\t\t"), NUMBERED, ""),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n10 10 3\n" + PLAIN, NUMBERED, ""),
        ("3 4\n1 2\n2 1\n2 3\n3 2\n", [[1, 2], [2, 3]], "Row 1 was skipped"),
        ("Links of the lab, 2024\nleft right\n" + PLAIN, NUMBERED, "Row 2 was skipped"),
        (",target,source\n0,10,2\n1,2,3\n2,3,4\n", NUMBERED, "ignored"),
        (ROADS, NAMED, ""),
        (ROADS.replace(",", "\t").replace(" ", "\u00a0"), NAMED, ""),
        ("New  York,Boston\n\uff22oston,Salem\nSalem,Troy\n", NAMED, ""),
        ("a;b,c\nc,d\nd,e\n", [["a;b", "c"], ["c", "d"], ["d", "e"]], ""),
        (ROADS.replace("New York", '"New York"').replace(",", " "), NAMED, ""),
        ("Roads of the east\ncity,other city\n" + ROADS, NAMED, "Row 2 was skipped"),
        ("a,b,miles\n" + ROADS.replace("\n", ",12\n"), NAMED, "Row 1 was skipped"),
    ],
)
def test_forms(saved, content, expected, note):
    graph = read_edges(saved(content))
    assert edges(graph) == expected
    assert note in " ".join(graph.graph["notes"]) and bool(note) == bool(graph.graph["notes"])


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("data", [True, False])
def test_tuples_are_nodes(saved, delimiter, data):
    grid = networkx.grid_2d_graph(3, 3)
    graph = read_edges(saved("\n".join(networkx.generate_edgelist(grid, delimiter, data))))
    assert edges(graph) == edges(networkx.relabel_nodes(grid, str))


@pytest.mark.parametrize(
    ("content", "arcs"),
    [
        (ROADS, {"New York-Boston", "Boston-Salem", "Salem-Troy"}),
        (PAJEK, {"New York-Boston", "Boston-Salem", "Salem-Boston", "Salem-Troy", "Troy-Salem"}),
        ("\n".join(networkx.generate_gml(networkx.DiGraph([("b", "a")]))), {"b-a"}),
        ("\n".join(networkx.generate_graphml(networkx.Graph([("b", "a")]))), {"b-a", "a-b"}),
    ],
)
def test_directions_are_kept_on_request(saved, content, arcs):
    graph = read_edges(saved(content), directed=True)
    assert set(map("-".join, graph.edges)) == arcs and not graph.graph["notes"]


def test_a_graph_in_pieces_keeps_its_edges(saved):
    assert len(read_edges(saved("a b\nc d\ne f\n")).edges) == 3


def test_an_edge_apart_is_no_header_where_the_graph_need_not_be_connected(saved):
    assert edges(read_edges(saved("a b\nc d\nd e\n"), connected=False)) == [["a", "b"], ["c", "d"], ["d", "e"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no edge"),
        ("source,target\n", "no edge"),
        (PLAIN + "4", "row 4.*truncated"),
        (PLAIN + "4 x\n", "row 4.*names its nodes"),
        ("0 1 4\n1 2\n2 3\n", "row 1.*more cells"),
        (ROADS.replace(",", " "), "row 1.*commas between names"),
        ("0 1 1\n1 0 1\n1 1 0\n", "matrix"),
        (GML[:-9], "truncated"),
        (PAJEK + "4 5\n", "'4 5', but an edge is two numbers from 1 to 4"),
        ('a,"b\nc d"\n', "row 2.*cut in two"),
        ("(0;0) (1;0)\n(1;0) (1;1)\n", "row 1.*cut in two"),
        (PAJEK[:-2], "'4', but an edge"),
        ("<graphml><graph>", "truncated"),
    ],
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_edges(saved(content))


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("*Vertices 5 2\n*Matrix\n1 1 0\n0 1 1\n", [(1, 3), (1, 4), (2, 4), (2, 5)]),
        ("*Vertices 4 2\n*Matrix\n1 1\n0 1\n", [(1, 3), (1, 4), (2, 4)]),
        ("*Vertices 3\n*Matrix\n0.000 1.000 0.000\n1.000 0.000\n0.250\n0 2.5e-1 -0\n", [(1, 2), (2, 3)]),
    ],
)
def test_a_pajek_matrix_may_have_two_modes_and_fractions(saved, text, edges, directed):
    graph = read_edges(saved(text), directed=directed)
    assert set(graph.to_directed().edges) == {*edges, *((v, u) for u, v in edges)}


@pytest.mark.parametrize(("rows", "message"), [("0 1\n1", "3 entries, not 2 rows of 2"), ("0 1\nx 0", "'x' in row 2")])
def test_a_faulty_pajek_matrix_is_named(saved, rows, message):
    with pytest.raises(ValueError, match=message):
        read_edges(saved(f"*Vertices 2\n*Matrix\n{rows}\n"))
