"""What a condition means, and what a project file may not say in one."""

import duckdb
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.metrics.events import meeting
from spillover_assets.warehouse.engine import Engine, silent
from tests.support.conditions import CONDITIONS, assert_conditions_agree_with_duckdb
from tests.support.pipeline import experiment, write_settings

SOURCES = [{"path": "logs/*.csv", "properties": ["surface", "level"]}]


@settings(max_examples=30)
@given(st.lists(CONDITIONS, min_size=5, max_size=5))
def test_a_condition_on_text_properties_means_what_duckdb_takes_it_to_on_typed_columns(conditions):
    assert_conditions_agree_with_duckdb(Engine(duckdb.connect(), silent), conditions)


@pytest.mark.parametrize(
    ("condition", "met"),
    [
        ("level / 0 > 1 OR level % 0 = 0", []),
        ("TRY_CAST(level AS DOUBLE) > 9", ["10", "1e3"]),
        ("CAST(level AS TEXT) > '2'", ["9", "NA", "high"]),
        ("TRY_CAST(level AS BOOLEAN) IS NULL AND level IN ('9', 'high') -- a comment", ["9", "high"]),
    ],
)
def test_a_value_that_is_not_of_the_kind_asked_for_is_missing(condition, met):
    engine = Engine(duckdb.connect(), silent)
    events = "SELECT level, json_object('level', level) AS properties FROM unnest($levels) AS levels(level)"
    sql = f"SELECT level FROM ({events}) WHERE {meeting(engine, None, condition)}"
    assert [row["level"] for row in engine.read(sql, levels=["9", "10", "1e3", "1_000", "NA", "high"])] == met


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("surfce = 'feed'", 'there is no column "surfce". Did you mean "surface"?'),
        ('surface = "feed"', "Text goes in single quotes: 'feed'."),
        ("interactions.surface = 'feed'", "is not a column's name"),
        ("value > 'high'", "type mismatch, in value > 'high'"),
        ("behavior = 3", "3 is a number where text is needed"),
        ("value + 1", "where true or false is needed"),
        ("day > 'yesterday'", "type mismatch"),
        ("day > '2026-02-30'", "is not a date"),
        ("source IN (SELECT user_id FROM assignments)", "subquery"),
        ("EXISTS (FROM users)", "subquery"),
        ("true; DROP TABLE interactions", "a second statement"),
        ("surface = read_text('spillover.yaml')", "READ_TEXT('spillover.yaml') is not allowed"),
        ("getenv('HOME') = surface", "is not allowed"),
        ("random() < 0.5", "RANDOM() is not allowed"),
        ("day < current_date", "is not allowed"),
        ("count(*) > 1", "is not allowed"),
        ("surface = $name", "is not allowed"),
        ("surface = NULL", "Write IS NULL"),
        ("level = 9007199254740993", "would be rounded"),
        ("surface = 'feed", "never closed"),
        ("true) OR (1 = 1", "not a SQL condition"),
        ("", "not a SQL condition"),
        ("(" * 21 + "true" + ")" * 21, "limit of 20 levels"),
        ("value" + " + 1" * 900 + " > 0", "limit of 20 levels"),
        (f"surface = '{'x' * 4000}'", "limit of 4,000"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_condition_is_refused_with_its_key_and_the_cause(tmp_path, condition, cause):
    write_settings(tmp_path, sources=SOURCES, metrics={"m": {"type": "count", "where": condition}})
    with pytest.raises(SpilloverError, match=r"spillover\.yaml, line \d+: metrics\.m\.where: ") as refusal:
        open_project(tmp_path).settings  # noqa: B018
    assert cause in str(refusal.value)


def metric(**keys):
    return {"metrics": {"m": keys}}


def trial(**keys):
    return {"experiments": {"trial": experiment(**keys)}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            metric(type="ratio", numerator={"type": "count", "where": "x"}, denominator={"type": "count"}),
            "m.numerator.where: there is no column",
        ),
        (metric(type="retention", role="target"), "does not make them active"),
        (metric(type="active_days", role="target"), "does not make them active"),
        (metric(type="count", role="receiver"), "metrics.m.role: this must be 'source', 'target' or 'recruiter'"),
        (metric(type="count", at_least=3), "a count metric takes no at_least"),
        (metric(type="penetration", at_least=0), "metrics.m.at_least"),
        (metric(type="count", within_days=True), "metrics.m.within_days"),
        (metric(type="retention", within_days=3), "days (7) are the last of a user's first within_days (3)"),
        (trial(population="country = 'FR'"), "trial.population: a population is a condition on the users file"),
        (trial(population="random() < 0.5"), "trial.population: the function RANDOM() is not allowed"),
        (trial(trigger={"behavior": "shown", "where": "x = 1"}), 'trial.trigger.where: there is no column "x"'),
        (trial(trigger={"behavior": "shown", "arm_property": "variant"}), 'no source has the property "variant"'),
        ({"sources": [{"path": "logs", "properties": {"value": "x"}}]}, "already names a column"),
        ({"sources": [{"path": "logs", "properties": ["a.b"]}]}, '"a.b" cannot name a property'),
        ({"sources": [{"path": "logs", "properties": [f"p{n}" for n in range(51)]}]}, "above the limit of 50"),
    ],
)
def test_a_key_that_cannot_hold_is_refused(tmp_path, settings, message):
    write_settings(tmp_path, **{"sources": SOURCES} | settings)
    with pytest.raises(SpilloverError) as refusal:
        open_project(tmp_path).settings  # noqa: B018
    assert message in str(refusal.value)
