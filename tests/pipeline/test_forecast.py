"""`strength: forecast` in the warehouse, against pandas on the raw events."""

import dagster as dg
import numpy as np
import pytest

from spillover_assets import open_project
from spillover_assets.config.settings import GraphSettings
from spillover_assets.stages.chain import load_project
from spillover_assets.stages.snapshots import forecast
from spillover_assets.stages.snapshots.weighing import edges_sql
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import EVENTS
from tests.support.pipeline import day, frame, rows, small_log
from tests.support.quick import one_file_project

ODD = "it's $a {b}"
LOG = small_log(days=9, events_a_day=900).replace({"message": ODD})
GRAPH = {"window_days": 8, "weights": {"share": 1.0, ODD: 0.5}, "strength": "forecast"}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A project with one snapshot, on day 9, and that snapshot's metadata in Dagster."""
    folder = one_file_project(tmp_path_factory.mktemp("forecast"), LOG, end=day(9), graph=GRAPH, experiments={})
    with dg.DagsterInstance.ephemeral() as instance:
        open_project(folder).run(stages=["interactions", "graph_edges"], instance=instance)
        event = instance.get_latest_materialization_event(dg.AssetKey("graph_edges"))
    return folder, {key: each.value for key, each in event.asset_materialization.metadata.items()}


@pytest.fixture
def engine(made):
    with open_warehouse(load_project(made[0])) as engine:
        yield engine


def edges(engine, first, last, graph=GRAPH):
    found = engine.query(edges_sql(engine, GraphSettings(**graph), first, last)).to_pylist()
    return {(row["user_a"], row["user_b"]): row["weight"] for row in found}


def by_formula(first, last, half_life, weights):
    events = LOG[LOG.day.between(first, last) & LOG.target.notna() & (LOG.source != LOG.target)]
    ends = np.sort(events[["source", "target"]].to_numpy(), axis=1)
    recency = events.day.map(lambda each: 0.5 ** ((last - each).days / half_life))
    strengths = recency.groupby([ends[:, 0], ends[:, 1], events.behavior]).sum().unstack(fill_value=0) ** 0.6
    return pytest.approx(sum(weight * strengths[name] for name, weight in weights.items()).to_dict(), rel=1e-4)


def test_the_edges_follow_from_what_the_table_and_the_asset_say_was_learnt(made):
    folder, metadata = made
    learnt = rows(folder, "SELECT behavior, weight, half_life_days, pairs FROM graph_forecast", file="results.duckdb")
    weights, half_life = {name: metadata[f"weight of {name}"] for name in ("share", ODD)}, metadata["half_life_days"]
    pairs = metadata["pairs_learnt_from"]
    assert sorted(learnt) == sorted((name, weight, half_life, pairs) for name, weight in weights.items())
    first_half = LOG[(LOG.day <= day(4)) & LOG.target.notna() & (LOG.source != LOG.target)]
    assert pairs == len(set(map(frozenset, zip(first_half.source, first_half.target, strict=True))))
    stored = frame(folder, "FROM graph_edges").set_index(["user_a", "user_b"]).weight.to_dict()
    assert stored == by_formula(day(1), day(8), half_life, weights)


def test_events_after_the_window_teach_it_nothing(engine):
    before = edges(engine, day(1), day(8))
    with engine.transaction(keep=False):
        assert engine.delete_where(EVENTS, "day = $day", day=day(9)) == 900
        assert edges(engine, day(1), day(8)) == before


def test_a_large_window_is_learnt_from_a_sample_that_the_threads_do_not_change(engine, monkeypatch):
    events = "SELECT source AS user_a, target AS user_b, behavior, day FROM interactions WHERE target IS NOT NULL"
    arguments = engine, events, {"share": 1.0, ODD: 1.0}, day(1), day(9)
    whole = forecast.learn(*arguments)
    monkeypatch.setattr(forecast, "SAMPLE_EVENTS", 1350)  # a quarter of them
    monkeypatch.setattr(forecast, "_PAIRS_OF_A_USER", 0.5)
    found = []
    for threads in 1, 4:
        engine.execute(f"SET threads = {threads}")
        found.append((forecast.learn(*arguments), edges(engine, day(1), day(8))))
    assert found[0] == found[1]
    assert found[0][0].pairs == pytest.approx(whole.pairs / 4, rel=0.3)
    assert found[0][0].weights == pytest.approx(whole.weights, rel=0.3)


def test_one_day_keeps_the_weights_as_written(engine):
    assert edges(engine, day(3), day(3)) == by_formula(day(3), day(3), 1, GRAPH["weights"])


@pytest.mark.parametrize("weights", [None, GRAPH["weights"]])
def test_a_window_without_events_has_no_edges(engine, weights):
    assert edges(engine, day(20), day(40), GRAPH | {"weights": weights}) == {}


def test_no_edge_is_lost_in_the_longest_window(engine):
    found = edges(engine, day(1), day(3660))
    assert found.keys() == edges(engine, day(1), day(3660), GRAPH | {"strength": "count"}).keys()
    assert min(found.values()) > 0
