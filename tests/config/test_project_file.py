from datetime import date

import pytest

from spillover_assets import SpilloverError
from spillover_assets.config.consistency import calendar_conflicts
from spillover_assets.metrics.catalog import formulas_of
from spillover_assets.stages.chain import load_project

BASE = """\
start: 2026-01-05
end: 2026-03-01
sources:
  - path: log.csv
"""


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "spillover.yaml").write_bytes(text.encode(encoding))
        return load_project(tmp_path)

    return read


def with_experiment(keys):
    return BASE + f"experiments:\n  e: {{start: 2026-02-09, {keys}}}\n"


def test_snapshots_are_weekly_from_the_end_of_the_first_window(load):
    project = load(BASE + "experiments:\n  e: {start: 2026-02-15}\n")
    assert project.snapshots() == [date(2026, 2, day) for day in (2, 9, 16, 23)]
    assert project.window(date(2026, 2, 2)) == (date(2026, 1, 5), date(2026, 2, 1))
    assert project.snapshot_for("e") == date(2026, 2, 9)


def test_an_experiment_after_the_log_ends_gets_the_last_possible_snapshot(load):
    project = load(BASE + "experiments:\n  e: {start: 2026-04-01}\n")
    assert project.snapshot_for("e") == project.snapshots()[-1] == date(2026, 3, 2)
    assert project.experiment_days("e") == []


@pytest.mark.parametrize(
    ("keys", "key", "reason"),
    [
        ("start: 2025-12-01", "start", "starts before the project does"),
        ("start: 2026-01-20", "start", "no snapshot on or before 2026-01-20"),
        ("start: 2026-02-09, snapshot: 2026-02-03", "snapshot", "no snapshot is dated 2026-02-03"),
    ],
)
def test_an_experiment_off_the_calendar_loads_once_it_may_have_been_assigned(load, tmp_path, keys, key, reason):
    small = "layer: feed, arms: {c: 0.1, t: 0.1}"
    later = "start: 2026-02-09, snapshot: 2026-02-03" if key == "snapshot" else "start: 2026-02-16"
    text = BASE + f"experiments:\n  e: {{{keys}, {small}}}\n  f: {{{later}, {small}}}\n"
    with pytest.raises(SpilloverError, match=reason):
        load(text)
    (tmp_path / "warehouse.duckdb").touch()
    project = load(text)
    assert project.snapshots() == [date(2026, 2, day) for day in (2, 9, 16, 23)]
    assert project.snapshot_for("e") <= project.experiments["e"].start
    found = next(calendar_conflicts(project, "e"))
    assert (found[0], reason in found[1]) == (key, True)


def test_a_ratio_takes_a_named_metric_or_one_in_place(load):
    project = load(
        BASE + "metrics:\n  a: {type: count, behavior: share, winsorize: 99%}\n"
        "  r: {type: ratio, numerator: a, denominator: {type: penetration, behavior: [y, x]}}\n"
    )
    parts = [(part.type, part.behaviors, part.percentile) for part in formulas_of(project)["r"].measures]
    assert parts == [("count", ("share",), 0.99), ("penetration", ("x", "y"), None)]


def test_words_that_yaml_would_convert_stay_text(load):
    project = load(with_experiment("arms: {off: 0.2, on: 0.2, 007: 0.2, 1.10: 0.2}, spillover_behavior: no"))
    assert list(project.experiments["e"].arms) == ["off", "on", "007", "1.10"]
    assert project.spillover_behaviors("e") == ("no",)


def test_anchors_and_merges_work(load):
    text = BASE + "experiments:\n  a: &a {start: 2026-02-09, buckets: 7}\n  b: {<<: *a, start: 2026-02-10}\n"
    second = load(text).experiments["b"]
    assert (second.start, second.buckets) == (date(2026, 2, 10), 7)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_loads(load, encoding):
    assert load(BASE.replace("log", "données").replace("\n", "\r\n"), encoding).sources[0].path == "données.csv"


def test_names_become_distinct_keys(load):
    names = ["ab", "AB", "a b", "a/b", "../x", "測試"]
    project = load(BASE + "experiments:\n" + "".join(f'  "{name}": {{start: 2026-02-09}}\n' for name in names))
    slugs = [project.slug(name) for name in names]
    assert len({slug.lower() for slug in slugs}) == len(names)
    assert all(slug.isascii() and slug.replace("_", "").isalnum() for slug in slugs)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))
LAYER = "layer: feed, arms: {c: 0.3, t: 0.3}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "graph:\n  window_day: 7\n", r'line 6: graph: unknown key "window_day". Did you mean "window_days"'),
        (BASE + "start: 2026-01-06\n", 'line 5: "start" is given twice'),
        (BASE + "graph:\n\twindow_days: 7\n", "line 6: this is not valid YAML"),
        ("", "must hold keys and values"),
        ("start: 2026-01-05\n", "sources: this key is required"),
        (BASE.replace("01-05", "02-30"), 'line 1: start: "2026-02-30" is not a date'),
        (BASE.replace("03-01", "01-01"), "is before start"),
        (BASE.replace("2026-03", "2126-03"), "limit of 40 years"),
        (BASE + "timezone: Europe/Pariss\n", 'Did you mean "Europe/Paris"'),
        (BASE + "memory_limit: lots\n", "not an amount of memory"),
        (BASE + "  - path: log.csv\n", "count twice"),
        (BASE + "graph: {weights: {a: -1}}\n", "graph.weights.a: this must be greater than or equal to 0"),
        (BASE + "graph: {weights: {a: .nan}}\n", "graph.weights.a"),
        (BASE + "clustering: {max_cluster_size: 0.01}\n", "neither a number of users"),
        (BASE + "clustering: {max_cluster_size: 0}\n", "clustering.max_cluster_size"),
        (BASE + "checks: {block_on: [stabilty]}\n", "'stability'"),
        (BASE + "metrics: {m: {type: count, days: 7}}\n", "a count metric takes no days"),
        (BASE + "metrics: {m: {type: ratio, numerator: m, denominator: m}}\n", "cannot themselves be ratios"),
        (BASE + "metrics: {m: {type: ratio, numerator: x, denominator: m}}\n", 'no metric "x"'),
        (BASE + "metrics: {m: {type: ratio, numerator: {type: count, behaviour: a}}}\n", 'Did you mean "behavior"'),
        (BASE + "experiments: {e: {start: 2026-01-20}}\n", "no snapshot on or before 2026-01-20.*dated 2026-02-02"),
        (with_experiment("snapshot: 2026-02-03"), "no snapshot is dated 2026-02-03"),
        (with_experiment("arms: {c: 0.6, t: 0.6}"), "add up to 1.2"),
        (with_experiment("arms: {c: 0.5, t: 0.5}, user_arms: {c: 0.1, t: 0.1}"), "add up to 1.2"),
        (with_experiment("arms: {c: 1}"), "from 2 to 100 arms"),
        (with_experiment("buckets: 1000000000"), "less than or equal to 10000"),
        (with_experiment("primary: shares"), 'no metric "shares"'),
        (with_experiment("arms: {c: .1, t: .1}, ramp: [{date: 2026-02-12, arms: {c: .1, t: .3}}]"), "biases"),
        (with_experiment("arms: {c: .2, t: .2}, ramp: [{date: 2026-02-12, arms: {c: .1, t: .1}}]"), "only raises"),
        (with_experiment(LAYER) + f"  f: {{start: 2026-02-10, {LAYER}}}\n", "need 1.2 of all traffic"),
        (with_experiment(LAYER) + f"  f: {{start: 2026-02-16, {LAYER}}}\n", "could share a user.*snapshot: 2026-02-09"),
        (with_experiment(LAYER) + "  f: {start: 2026-02-09, seed: e}\n", "would not be independent"),
        pytest.param("a: " + "[" * 50_000, "nested deeper than the limit", id="nesting"),
        pytest.param("a: &a [*a]", "nested deeper than the limit", id="cycle"),
        pytest.param(BOMB, "limit of 100,000 values", id="aliases"),
        pytest.param("#" * 300_000, "larger than the limit", id="size"),
    ],
)
def test_a_wrong_file_gets_one_message_with_the_place_and_the_cause(load, text, message):
    with pytest.raises(SpilloverError, match=message) as refusal:
        load(text)
    assert str(refusal.value).startswith("spillover.yaml")
    assert "\n" not in str(refusal.value)


def test_a_folder_without_a_project_says_how_to_make_one(spillover, tmp_path):
    outcome = spillover("run", "-p", tmp_path)
    assert (outcome.code, list(tmp_path.iterdir())) == (1, [])
    assert "spillover init" in outcome.err
