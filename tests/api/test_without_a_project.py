import pandas as pd
import pytest

from spillover_assets import SpilloverError, analyze
from spillover_assets.api.files import cluster_file, read_users
from spillover_assets.api.init import init_project
from spillover_assets.clustering.options import ClusteringOptions


def test_init_project_returns_its_guesses_and_warnings_and_prints_nothing(tmp_path, capsys):
    log = tmp_path / "log.csv"
    log.write_text("sender;receiver;time\nann;bob;2026-05-01 10:00\nbob;cy;2026-05-01 11:00\n")
    project = init_project(str(tmp_path / "project"), log, delimiter=";")
    assert project.project_file.is_file()
    assert project.guess.source.mapping == {"source": "sender", "target": "receiver", "time": "time"}
    assert ["covers one day" in warning for warning in project.warnings] == [True]
    assert capsys.readouterr() == ("", "")


def test_init_project_guesses_nothing_without_a_log_and_never_overwrites(tmp_path):
    assert init_project(tmp_path).guess is None
    with pytest.raises(SpilloverError, match="already exists"):
        init_project(tmp_path)


def test_cluster_file_finds_two_triangles_and_writes_them(tmp_path):
    edges, out = tmp_path / "edges.csv", tmp_path / "clusters.csv"
    edges.write_text("source,target\na,b\nb,c\nc,a\nx,y\ny,z\nz,x\nc,x\n")
    result = cluster_file(str(edges), "50%", out=str(out))
    assert sorted(pd.read_csv(out).groupby("cluster_id")["user_id"].agg(sorted)) == [list("abc"), list("xyz")]
    assert result.quality.containment == pytest.approx(6 / 7)
    assert cluster_file(edges, options=ClusteringOptions(max_cluster_size=2)).quality.largest == 2


def test_read_users_gives_the_table_that_analyze_takes(tmp_path):
    path = tmp_path / "users.csv"
    path.write_text("school,arm,score\n1,a,1\n2,a,3\n3,b,4\n4,b,8\n")
    users = read_users(path, ["school", "arm"], ["score"])
    assert list(analyze(users, "school", "arm", "a", "score")["effect"]) == [4]
