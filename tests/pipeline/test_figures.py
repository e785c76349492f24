"""Each table against pandas and networkx on the raw events."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from tests.support.pipeline import day, experiment, frame, rows, run_stages, small_log
from tests.support.quick import one_file_project, run_up_to

LOG = small_log()
METRICS = {
    "shares": {"type": "count", "behavior": "share"},
    "reached": {"type": "penetration", "behavior": ["share", "message"]},
    "seconds": {"type": "sum", "behavior": "watch"},
    "capped": {"type": "sum", "behavior": "watch", "winsorize": 0.9},
    "per_message": {"type": "ratio", "numerator": "shares", "denominator": {"type": "count", "behavior": "message"}},
    "retained": {"type": "retention", "days": 3},
    "never": {"type": "count", "behavior": "shar", "winsorize": 0.9},
}
COUNTRY = {f"u{n}": "ab"[n % 2] for n in range(200)} | {"idle": "a", "Zoë": "b"}
TRIAL = experiment(
    arms={"control": 0.15, "treatment": 0.15},
    user_arms={"control": 0.2, "treatment": 0.2},
    ramp=[{"date": day(18), "arms": {"control": 0.25, "treatment": 0.25}}],
)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = one_file_project(
        tmp_path_factory.mktemp("figures"), users="users.csv", metrics=METRICS, experiments={"trial": TRIAL}
    )
    pd.Series(COUNTRY, name="country").rename_axis("user_id").to_csv(folder / "users.csv")
    run_stages(folder)
    return folder


def between(first, last):
    return LOG[(LOG.day >= day(first)) & (LOG.day <= day(last))]


def social(events):
    return events[events.target.notna() & (events.source != events.target)]


def seen(events):
    return set(events.source) | set(events.target.dropna())


def clusters(project, number):
    return dict(rows(project, "SELECT user_id, cluster_id FROM clusters WHERE snapshot = ?", day(number)))


def expected_edges(events, strength=np.log1p):
    events = social(events)
    ends = np.sort(events[["source", "target"]].to_numpy(), axis=1)
    counts = events.groupby([ends[:, 0], ends[:, 1], "behavior"]).size().unstack(fill_value=0)
    return (strength(counts.share) + 0.5 * strength(counts.message)).to_dict()


def stored_edges(project, number):
    edges = rows(project, "SELECT user_a, user_b, weight FROM graph_edges WHERE snapshot = ?", day(number))
    return {(a, b): weight for a, b, weight in edges}


def test_a_snapshot_sees_only_the_window_before_it(project):
    assert stored_edges(project, 15) == pytest.approx(expected_edges(between(8, 14)))
    assert set(clusters(project, 15)) == seen(between(8, 14))


@pytest.mark.parametrize(("name", "strength"), [("count", lambda n: n), ("binary", np.sign)])
def test_other_strengths(tmp_path, name, strength):
    graph = {"window_days": 7, "weights": {"share": 1, "message": 0.5}, "strength": name}
    run_stages(one_file_project(tmp_path, between(1, 7), graph=graph), stages=["interactions", "graph_edges"])
    assert stored_edges(tmp_path, 8) == expected_edges(between(1, 7), strength)


def test_cluster_quality_agrees_with_networkx(project):
    quality = frame(project, "FROM cluster_quality WHERE snapshot = ?", day(15)).iloc[0]
    before, now, edges = clusters(project, 8), clusters(project, 15), expected_edges(between(8, 14))
    graph = nx.empty_graph(now)
    graph.add_weighted_edges_from((a, b, weight) for (a, b), weight in edges.items())
    sizes = pd.Series(now).value_counts()
    assert quality.modularity == pytest.approx(nx.community.modularity(graph, nx.utils.groups(now).values()))
    inside = sum(weight for (a, b), weight in edges.items() if now[a] == now[b])
    assert quality.containment == pytest.approx(inside / sum(edges.values()))
    assert quality.largest == sizes.max() <= 12
    assert quality.size_variance == pytest.approx(sizes.var(ddof=0))
    assert quality.effective_clusters == pytest.approx(sizes.sum() ** 2 / (sizes**2).sum())
    # Clusters that persist keep their ids.
    assert quality.stability == pytest.approx(
        np.mean([now[user] == before[user] for user in now.keys() & before.keys()])
    )
    unseen = social(between(8, 14))[["source", "target"]].map(before.get).dropna()
    assert quality.unseen_containment == pytest.approx((unseen.source == unseen.target).mean())


def test_expected_wgsr_comes_from_events_that_the_clusters_never_saw(project):
    shares = social(between(8, 14)).query("behavior == 'share'")[["source", "target"]]
    ends = shares.map(clusters(project, 8).get).dropna()
    inside = (ends.source == ends.target).mean()
    kept, crossed = inside + 0.25 * (1 - inside), 0.25 * (1 - inside)
    expected = dict(rows(project, "SELECT design, wgsr FROM expected_containment WHERE arm = 'treatment'"))
    assert expected == pytest.approx({"cluster": kept / (kept + crossed), "user": 0.5})


def test_the_population_is_the_window_and_the_users_file(project):
    population = dict(rows(project, "SELECT user_id, cluster_id FROM populations"))
    assert set(population) == seen(between(8, 14)) | set(COUNTRY)
    assert population["Zoë"].isascii() and list(population.values()).count(population["Zoë"]) == 1
    late = seen(between(15, 21)) - set(population)
    assert rows(project, "SELECT DISTINCT late_users FROM containment WHERE day = ?", day(21)) == [(len(late),)]
    assert late


def by_user(project, number):
    """Each user who has entered, with each metric's numerator and denominator."""
    users = frame(project, "FROM assignments WHERE entry <= ?", day(number)).set_index("user_id")
    events = between(15, number).join(users.entry, on="source", how="inner").query("day >= entry")

    def total(chosen, column=None):
        groups = chosen.groupby("source")
        return (groups[column].sum() if column else groups.size()).reindex(users.index, fill_value=0)

    shares, messages = (total(events[events.behavior == name]) for name in ("share", "message"))
    seconds = total(events, "value")
    ripe = users.entry <= day(number - 2)
    return users, {
        "shares": (shares, 1),
        "reached": (shares + messages > 0, 1),
        "seconds": (seconds, 1),
        "capped": (seconds.clip(upper=np.quantile(seconds, 0.9, method="inverted_cdf")), 1),
        "per_message": (shares, messages),
        "retained": ((total(events[events.day >= day(number - 2)]) > 0)[ripe], 1),
        "never": (shares * 0, 1),
    }


@pytest.mark.parametrize("number", [15, 17, 18, 21])
@pytest.mark.parametrize(("table", "keys"), [("bucket_metrics", []), ("segment_metrics", ["segment"])])
def test_every_kind_of_metric_agrees_with_pandas_through_a_ramp(project, number, table, keys):
    users, metrics = by_user(project, number)
    users["segment"] = users.index.map(lambda user: COUNTRY.get(user, "(unknown)"))
    keys, figures = [*keys, "design", "arm", "bucket"], ["numerator", "denominator"]
    for name, (numerator, denominator) in metrics.items():
        counted = users.loc[numerator.index].assign(numerator=numerator.astype(float), denominator=denominator)
        expected = counted.groupby(keys)[figures].sum()
        stored = frame(project, f"FROM {table} WHERE day = ? AND metric = ?", day(number), name).set_index(keys)
        assert sorted(stored.index) == list(expected.index), name
        np.testing.assert_allclose(stored.sort_index()[figures].to_numpy(float), expected.to_numpy(float), err_msg=name)


def test_wgsr_and_the_exposure_contrast_agree_with_pandas(project):
    users = frame(project, "FROM assignments").set_index("user_id")
    events = social(between(15, 21)).query("behavior == 'share'").join(users, on="source", how="inner")
    events = events.query("day >= entry").join(users.add_prefix("to_"), on="target")
    events.loc[events.to_entry.fillna(day(99)) > events.day, ["to_design", "to_arm"]] = None
    for design, sent in events.groupby("design"):
        treated = sent[(sent.arm == "treatment") & (sent.to_design == design)]
        reaching = (sent.to_arm == "treatment").groupby(sent.arm).mean()
        sql = "SELECT wgsr, exposure_contrast FROM containment WHERE day = ? AND design = ? AND arm = 'treatment'"
        expected = (treated.to_arm == "treatment").mean(), reaching.treatment - reaching.control
        assert rows(project, sql, day(21), design) == [pytest.approx(expected)]


def test_retention_has_no_figure_before_its_days_have_passed(project):
    early = frame(project, "FROM readouts WHERE metric = 'retained' AND day < ?", day(17))
    assert len(early) and early.effect.isna().all() and (early.status != "ok").all()


def test_status_names_a_behavior_that_the_data_lacks_and_a_cap_of_zero(project, spillover):
    printed = spillover("status", "-p", project).out
    assert 'the behavior "shar", which the data lacks. Did you mean "share"?' in printed
    assert "too few users have a total above zero for never" in printed


@pytest.mark.parametrize("weights", [None, {"share": 1.0, "message": 0.0}])
def test_a_snapshot_has_everyone_in_its_window_once_whether_or_not_they_have_an_edge(tmp_path, weights):
    events = [
        ("a", "b", "share", 1),
        ("c", "a", "message", 2),
        ("d", "e", "poke", 2),
        ("f", "f", "share", 2),
        ("g", None, "share", 2),
        ("b", None, "watch", 2),
        ("late", "a", "share", 3),
    ]
    log = pd.DataFrame(events, columns=["source", "target", "behavior", "day"])
    log = log.assign(day=log.day.map(day), time=log.day.map(day), value=None)
    graph = {"window_days": 2} | ({"weights": weights} if weights else {})
    run_up_to(one_file_project(tmp_path, log, end=day(3), graph=graph, experiments={}), "clusters")
    assert sorted(frame(tmp_path, "FROM clusters").user_id) == list("abcdefg")
