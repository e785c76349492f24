import json

import networkx as nx
import pandas as pd
import pytest

from spillover_assets import cluster
from tests.support.clusters import containment, groups


@pytest.fixture
def edges(villages, tmp_path):
    path = tmp_path / "edges.csv"
    nx.to_pandas_edgelist(villages).to_csv(path, index=False)
    return path


@pytest.mark.parametrize("refine", [True, False])
def test_the_command_gives_the_functions_clusters_and_true_figures(spillover, villages, edges, refine):
    out = edges.with_name("clusters.csv")
    flag = "--refine" if refine else "--no-refine"
    figures = json.loads(spillover("cluster", edges, "--max-cluster-size", "5%", flag, "--out", out, "--json").out)
    table = pd.read_csv(out)
    assert table.equals(cluster(villages, 15, refine=refine))
    assert figures["containment"] == pytest.approx(containment(villages, table))
    assert figures["modularity"] == pytest.approx(nx.community.modularity(villages, groups(table)))
    assert (figures["users"], figures["edges"], figures["max_cluster_size"]) == (300, villages.size(), 15)


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.tsv", "new/out.parquet"])
def test_ids_and_weights_survive_each_format(spillover, tmp_path, name):
    (tmp_path / "edges.csv").write_text('a,b,weight\n007,"x,""y",5\n"x,""y",7,1\n7,né,5\nné,007,1\n', encoding="utf-8")
    out = tmp_path / name
    assert spillover("cluster", tmp_path / "edges.csv", "--max-cluster-size", 2, "--out", out).code == 0
    table = pd.read_parquet(out) if "parquet" in name else pd.read_csv(out, sep="\t" if "tsv" in name else ",")
    assert groups(table) == {frozenset(["007", 'x,"y']), frozenset(["7", "né"])}


def test_the_ends_can_be_given_and_a_readers_message_names_flags(spillover, tmp_path):
    path, out = tmp_path / "edges.csv", tmp_path / "out.csv"
    path.write_text("room,host,guest\nx,ann,bo\nx,cy,dee\n")
    spillover("cluster", path, "--source", "host", "--target", 3, "--out", out)
    assert groups(pd.read_csv(out)) == {frozenset(["ann", "bo"]), frozenset(["cy", "dee"])}
    assert "go together" in spillover("cluster", path, "--source", "host").err
    path.write_text("ann+bo\ncy+dee\n")
    assert "--delimiter" in spillover("cluster", path).err


def test_a_run_continues_the_previous_file_in_place(spillover, edges):
    out = edges.with_name("clusters.csv")
    before = pd.DataFrame({"user_id": range(300), "cluster_id": [100 - user // 25 for user in range(300)]})
    before.to_csv(out, index=False)
    outcome = spillover("cluster", edges, "--max-cluster-size", 30, "--previous", out, "--out", out)
    assert "100.0% of returning users stayed" in outcome.out
    assert pd.read_csv(out).equals(before)


def test_compare_scores_every_method_and_sweeps(spillover, edges):
    plot = edges.with_name("plot.svg")
    result = json.loads(spillover("cluster", edges, "--max-cluster-size", 20, "--plot", plot, "--json").out)
    methods = {row["method"]: row for row in result["methods"]}
    assert len(methods) == 7
    widest = max(row["size_variance"] for row in methods.values())
    for row in methods.values():
        evenness = 1 - row["size_variance"] / widest
        expected = 0.2 * row["modularity"] + 0.3 * row["containment"] + 0.3 * evenness + 0.2 * row["holds_cap"]
        assert row["score"] == pytest.approx(expected)
        assert row["largest"] <= 20 or not row["holds_cap"]
    assert [row["resolution"] for row in result["sweeps"]["resolution"]] == [0.5, 1, 1.5, 2]
    assert [row["alpha"] for row in result["sweeps"]["alpha"]] == [0, 0.2, 0.3, 0.5]
    assert all(row["largest"] <= row["max_cluster_size"] for row in result["sweeps"]["max_cluster_size"])
    assert "<svg" in plot.read_text(encoding="utf-8")
    assert "Sweep over γ" in spillover("cluster", edges, "--compare").out


def test_a_file_with_no_edges_gives_an_empty_table(spillover, tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\n")
    outcome = spillover("cluster", tmp_path / "edges.csv", "--max-cluster-size", "1%", "--out", tmp_path / "out.csv")
    assert (outcome.code, (tmp_path / "out.csv").read_text()) == (0, "user_id,cluster_id\n")
    assert "no edges" in outcome.err


def test_a_method_that_breaks_the_cap_warns(spillover, edges):
    assert "has 25 users" in spillover("cluster", edges, "--max-cluster-size", 10, "--method", "louvain").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--max-cluster-size", "0"], "max_cluster_size is '0'"),
        (["--effort", "hihg"], "Did you mean"),
        (["--weight", "strength"], 'no column "strength"'),
        (["--out", "edges.csv"], "is the edge list"),
        (["--out", "."], "is not a file"),
        (["--out", "clusters.xlsx"], "written as .csv"),
        (["--plot", "plot.txt"], "must end in .png"),
        (["--previous", "edges.csv"], 'no column "user_id"'),
    ],
)
def test_a_mistake_is_one_message_and_writes_nothing(spillover, edges, monkeypatch, arguments, message):
    monkeypatch.chdir(edges.parent)
    before = edges.read_bytes()
    outcome = spillover("cluster", edges, *arguments)
    assert (outcome.code, outcome.out) == (1, "")
    assert message in outcome.err
    assert [path.read_bytes() for path in edges.parent.iterdir()] == [before]
