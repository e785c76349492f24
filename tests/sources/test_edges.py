import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.edges import read_edges


def pairs(edges):
    users = edges.users.to_pylist()
    return [(users[first], users[second]) for first, second in zip(edges.first, edges.second, strict=True)]


def saved(writer):
    file = io.BytesIO()
    writer(file)
    return file.getvalue()


FRAME = pd.DataFrame({"a": [1, 2], "b": [2, 3]})
GRAPH = nx.Graph([(1, 2, {"weight": 0.5}), (2, 3, {"weight": 4})])


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n2 3\n",
        "node_1,node_2\n1,2\n2,3\n",
        "# Nodes: 3\r\n# FromNodeId\tToNodeId\r\n1\t2\r\n2\t3\r\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n% note\n3 3 2\n1 2\n2 3\n",
        "%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n1 2\n2 3\n",
        "Id,Target,Source\n0,2,1\n1,3,2\n",
        "timestamp,sender,recipient\n9,1,2\n9,2,3\n",
        "id,dst,src\n0,2,1\n1,3,2\n",
        "s,t,from,to\n1,2,1990,1999\n2,3,1991,1999\n",
        "1 2 1700000000\n2 3 1700000005\n",
        "1,2,-4,1700000000\n2,3,9,1700000005\n",
        FRAME.to_csv(),
        FRAME.set_axis([0, 1], axis=1).to_csv(),
        FRAME.to_parquet(),
        FRAME.to_json(orient="records", lines=True),
        saved(lambda file: np.savetxt(file, FRAME.to_numpy())),
        saved(lambda file: nx.write_edgelist(nx.path_graph([1, 2, 3]), file)),
    ],
    ids=range(17),
)
def test_unweighted_lists_read_as_published(write, content):
    edges = read_edges(write(content))
    assert (pairs(edges), edges.weights) == ([("1", "2"), ("2", "3")], None)


@pytest.mark.parametrize(
    "content",
    [
        "1 2 0.5\n2 3 4\n",
        "1 2 0,5\n2 3 4,0\n",
        "% asym posweighted\n1 2  .5 1700000000\n2 3  4 1700000005\n",
        "Weight;a;b\n0,5;1;2\n4;2;3\n",
        "%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 0.5\n2 3 4\n",
        saved(lambda file: nx.write_edgelist(GRAPH, file)),
    ],
)
def test_weighted_lists_read_as_published(write, content):
    edges = read_edges(write(content))
    assert (pairs(edges), edges.weights.tolist()) == ([("1", "2"), ("2", "3")], [0.5, 4])


def test_a_guess_about_the_third_column_is_said_and_can_be_overruled(write):
    path = write("1 2 5 7\n2 3 6 8\n")
    assert "column 3 is taken as the weight" in read_edges(path).notes[0]
    assert read_edges(path, weight="none").weights is None
    assert read_edges(path, weight=4).weights.tolist() == [7, 8]
    assert "holds times" in read_edges(write("1 2 1700000000\n")).notes[0]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_a_networkx_list_has_the_weights_that_networkx_sees(write, delimiter):
    graph = nx.Graph([(1, 2, {"weight": np.float64(0.5)}), (2, 3, {}), (3, 4, {"weight": 4})])
    edges = read_edges(write(saved(lambda file: nx.write_edgelist(graph, file, delimiter=delimiter))))
    found = [(*pair, weight) for pair, weight in zip(pairs(edges), edges.weights, strict=True)]
    assert found == [(str(a), str(b), weight) for a, b, weight in graph.edges(data="weight", default=1)]


FRIENDS = [(str(a), str(b)) for a, b in nx.gnm_random_graph(40, 200, seed=1).edges]


@pytest.mark.parametrize("row", ["{t} {a} {b}", "{n}00 {a} {b} 1A 2B", "{n},{a},{b}", "2026-01-05,{a},{b}"])
def test_a_leading_time_or_row_number_is_not_an_end(write, row):
    lines = [row.format(n=n, t=1_700_000_000 + n, a=a, b=b) + "\n" for n, (a, b) in enumerate(FRIENDS)]
    edges = read_edges(write("".join(lines)))
    assert pairs(edges) == FRIENDS
    assert "column 2 and column 3 are taken as the ends" in edges.notes[0]


@given(st.sampled_from(["tree", "scale-free", "path", "bipartite"]), st.integers(3, 300), st.integers(0, 99))
def test_a_sorted_list_with_small_weights_keeps_its_first_two_columns(tmp_path_factory, kind, size, seed):
    graph = {
        "tree": lambda: nx.barabasi_albert_graph(size, 1, seed),
        "scale-free": lambda: nx.barabasi_albert_graph(size + 3, 3, seed),
        "path": lambda: nx.path_graph(size),
        "bipartite": lambda: nx.bipartite.gnmk_random_graph(size, size, 2 * size, seed),
    }[kind]()
    expected = [(str(a), str(b)) for a, b in sorted(graph.edges)]
    weights = np.random.default_rng(seed).integers(1, 10, len(expected))
    path = tmp_path_factory.mktemp("edges") / "edges.txt"
    path.write_text("".join(f"{a} {b} {weight}\n" for (a, b), weight in zip(expected, weights, strict=True)))
    assert pairs(read_edges(path)) == expected


def test_ends_can_be_named(write):
    path = write("a,b,c,weight\n1,2,3,5\n")
    assert pairs(read_edges(path, ends=["c", 1])) == [("3", "1")]
    with pytest.raises(SpilloverError, match="column 1 has two roles"):
        read_edges(path, ends=["a", 1])


def test_weights_of_one_are_mentioned_only_where_a_pair_repeats(write):
    assert read_edges(write("1 2 1\n2 3 1\n")).notes == []
    assert "rows of a pair add up" in read_edges(write("1 2 1\n2 1 1\n")).notes[0]


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("ann,bob\nbob,cy\n", ("ann", "bob")),
        ("ann,bob\ncy,dee\n", ("ann", "bob")),
        ("a b\nb c\nc 1\n", ("a", "b")),
        ("user_1,user_2\nuser_3,user_4\n", ("user_1", "user_2")),
        ("ann,bob,2\nbob,cy,3\n", ("ann", "bob")),
        ("follower,followee\nann,bob\n", ("ann", "bob")),
        ("user_a,user_b\nuser_3,user_4\n", ("user_3", "user_4")),
        ("left,right\nu1,u2\n", ("u1", "u2")),
        ("Ann Lee\tBob Ray\nBob Ray\tCy Orr\n", ("Ann Lee", "Bob Ray")),
        ("Ann Lee,Bob\nBob,Cy\n", ("Ann Lee", "Bob")),
        ("a,b,tags\n1,2,x;y\n2,3,x;z\n3,4,y;z\n4,5,y;x\n", ("1", "2")),
        ("007,7\n7,07\n", ("007", "7")),
    ],
)
def test_a_header_is_told_from_a_first_edge(write, content, first):
    assert pairs(read_edges(write(content)))[0] == first


def test_the_header_setting_settles_a_row_of_unknown_words(write):
    assert pairs(read_edges(write("wer,wen\nann,bob\n"), FileFormat(header=True))) == [("ann", "bob")]


def test_a_header_alone_is_an_empty_graph(write):
    edges = read_edges(write("source,target\n"))
    assert (pairs(edges), "no edges" in edges.notes[0]) == ([], True)


def test_users_are_numbered_alike_in_every_block(write, tiny_blocks):
    expected = [(str(number), str(number * 7 % 50)) for number in range(50)]
    edges = read_edges(write("".join(f"{a} {b}\n" for a, b in expected)))
    assert pairs(edges) == expected
    assert edges.users.to_pylist() == sorted(map(str, range(50)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("target,weight\n1,2\n", "one column besides the weight"),
        ("[1, 2]\n[2, 3]\n", "lists in brackets"),
        ("1 2 {'weight': 2, 'kind': 'a'}\n", "networkx list with attributes other than weight"),
        ("c a graph\np edge 3 1\ne 1 2\n", "DIMACS"),
        (nx.to_pandas_adjacency(nx.path_graph(5), dtype=int).to_csv(), "adjacency matrix"),
        ("0 1 0 1\n1 0 1 0\n0 1 0 1\n1 0 1 0\n", "adjacency matrix"),
        ("1\n2\n", "an edge needs two"),
        ("1,2\n3,\n", "line 2: an end of the edge is empty"),
        ("1 2\n3 4\n5\n", "line 3: the row has 1 field"),
        ("a,b,weight\n1,2,1\n1,3,-1\n", 'line 3: the weight "-1" of the edge between 1 and 3'),
        ("a,b,weight\n1,2,heavy\n", 'line 2: the weight "heavy"'),
    ],
)
def test_a_bad_edge_is_named(write, content, message):
    with pytest.raises(SpilloverError, match=message):
        read_edges(write(content))


@pytest.mark.parametrize(
    ("name", "users", "rows"),
    [
        ("deezer-hu.csv.gz", 47_538, 222_887),
        ("github.csv.gz", 37_700, 289_003),
        ("email-Enron.txt.gz", 36_692, 367_662),
    ],
)
def test_public_graphs_have_their_published_counts(datasets, name, users, rows):
    edges = read_edges(datasets / name)
    assert (len(edges.users), len(edges.first), edges.notes) == (users, rows, [])


def test_commas_in_every_id_do_not_outvote_the_header(write):
    path = write("source|target\nLee, Ann|Ray, Bob\nRay, Bob|Fox, Cy\nFox, Cy|Lee, Ann\nLee, Ann|Poe, Di\n")
    assert pairs(read_edges(path))[:2] == [("Lee, Ann", "Ray, Bob"), ("Ray, Bob", "Fox, Cy")]
