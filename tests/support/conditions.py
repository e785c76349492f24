"""Generated conditions, logs and metrics, for property tests on either engine."""

import json

import duckdb
import pandas as pd
import pyarrow as pa
from hypothesis import strategies as st

from spillover_assets.metrics.catalog import metric_types
from spillover_assets.metrics.events import meeting
from spillover_assets.metrics.per_user import UserMetrics
from tests.support import by_hand
from tests.support.pipeline import day, run_stages, write_settings

WORDS = [
    "feed",
    "Feed",
    "it's",
    "a%b",
    "a_b",
    "a\\b",
    "a!b",
    "$bound0 :x",
    '"q"',
    "null",
    "Zoë 😀",
    "'; DROP TABLE x; --",
]
TEXTS = st.sampled_from(WORDS).map(lambda word: "'" + word.replace("'", "''") + "'")
PATTERNS = st.sampled_from(["'f%'", "'a_b'", "'%\\%'", "'a!b'", "'a!%b' ESCAPE '!'", "'a\\_b' ESCAPE '\\'", "'%😀'"])
SIGNS = st.sampled_from(["=", "<>", "<", "<=", ">", ">="])
NOT = st.sampled_from(["", "NOT "])


def written(template, *parts):
    return st.tuples(*parts).map(lambda chosen: template.format(*chosen))


NUMBERS = st.recursive(
    st.sampled_from(["level", "value", "0", "2", "2.5", "-3", "length(surface)"]),
    lambda inner: (
        written("({} {} {})", inner, st.sampled_from("+-*"), inner)
        | written("({} {} nullif({}, 0))", inner, st.sampled_from("/%"), inner)
        | written("{}({})", st.sampled_from(["abs", "floor", "ceil", "round"]), inner)
        | written("coalesce({}, {})", inner, inner)
    ),
    max_leaves=3,
)
TEXT = st.sampled_from(["surface", "lower(surface)", "upper(Surface)", "substr(surface, 2, 2)", "surface || target"])
CONDITIONS = st.recursive(
    written("{} {} {}", NUMBERS, SIGNS, NUMBERS.filter(lambda text: text != "level"))
    | written("{} {} {}", TEXT, SIGNS, TEXTS)
    | written("{} {}IN ({}, {})", TEXT, NOT, TEXTS, TEXTS)
    | written("{} {}{} {}", TEXT, NOT, st.sampled_from(["LIKE", "ILIKE"]), PATTERNS)
    | written("{}({}, {})", st.sampled_from(["starts_with", "ends_with", "contains"]), TEXT, TEXTS)
    | written("{} {}BETWEEN 0 AND {}", NUMBERS, NOT, NUMBERS)
    | written("{} IS {}NULL", st.sampled_from(["surface", "level", "target", "value"]), NOT)
    | written("{} {} '2026-03-02'", st.sampled_from(["day", "joined"]), SIGNS)
    | st.sampled_from(["friend", "friend = false", "friend IS NOT TRUE", "source IS DISTINCT FROM target"]),
    lambda inner: (
        written("{} {} {}", inner, st.sampled_from(["AND", "OR"]), inner)
        | written("{}({})", NOT, inner)
        | written("CASE WHEN {} THEN {} ELSE {} END", inner, inner, inner)
    ),
    max_leaves=4,
)


def _typed_rows():
    """Sixty events whose properties have real types, and are sometimes missing."""

    def cycle(values, step=1):
        return [values[number // step % len(values)] for number in range(60)]

    return pa.table({
        "number": range(60), "day": cycle([day(1), day(2), day(3)], 2), "behavior": cycle(["share"]),
        "source": cycle(["a", "b"]), "target": cycle(["a", "b", None]), "value": cycle([0.0, 2.5, -7.0, None, 30.0]),
        "surface": cycle([*WORDS, None]), "level": cycle([0.0, 1.0, 2.0, 10.0, -0.5, 2.5, None]),
        "friend": cycle([True, False, None], 4), "joined": cycle([day(1), day(2), day(9), None], 3),
    })  # fmt: skip


TYPED = _typed_rows()


def as_stored(rows, properties):
    texts = [{name: None if row[name] is None else str(row[name]) for name in properties} for row in rows.to_pylist()]
    return rows.drop_columns(properties).append_column("properties", pa.array(map(json.dumps, texts), pa.string()))


def assert_conditions_agree_with_duckdb(engine, conditions):
    """DuckDB's own reading of the text, on typed columns, is the reference."""
    events = engine.upload(as_stored(TYPED, ["surface", "level", "friend", "joined"]))
    columns = ", ".join(f"coalesce({meeting(engine, None, text)}, false) AS c{n}" for n, text in enumerate(conditions))
    found = engine.query(f"SELECT {columns} FROM {events} ORDER BY number")
    with duckdb.connect() as reference:
        reference.register("typed", TYPED)
        for text, met in zip(conditions, found.columns, strict=True):
            expected = reference.execute(f"SELECT coalesce({text}, false) FROM typed ORDER BY number").fetchall()
            assert met.to_pylist() == [truth for (truth,) in expected], text


ZONE = "Europe/Paris"
_AGES, _COUNTRIES = ["NA", "15", "25", "null"], ["NA", "FR", "DE"]
_TIMES = ["2026-01-30T22:30:00Z", "2026-01-30T23:30:00.123456789Z", "2026-01-31T08:00", "2026-01-31 06:30:00-05:00"]
_TIMES += ["2026-01-31 17:00:00+0530", "2026-01-31", "2026-02-01 00:00:00"]
_REPEATED_HOUR = ["2025-10-26T02:45:00+02:00", "2025-10-26T02:15:00+01:00"]
_VERSIONS = ["1.9.4", "1.18", "1.18.1-rc9", "1.18.1-rc10", "v1.18.1", "1.20.0+7", "10.0", "NA"]
_LEVELS = ["17", "17.0", "170", "1.10", "1.1", "2.0"]
MEANINGS = [
    ("x IS NULL", _AGES, ["NA", "null"]),
    ("x IS NOT NULL", _AGES, ["15", "25"]),
    ("x IS NULL OR x >= 18", _AGES, ["NA", "25", "null"]),
    ("coalesce(x, 'unknown') = 'unknown'", _AGES, ["NA", "null"]),
    ("x IS NOT DISTINCT FROM NULL", _AGES, ["NA", "null"]),
    ("x <> '15'", _AGES, ["25"]),
    ("CAST(x AS TEXT) = 'NA'", _AGES, ["NA"]),
    ("x IS NULL", ["2026-01-31", "NaT"], ["NaT"]),
    ("x IS NULL", ["TRUE", "FALSE", "NA"], ["NA"]),
    ("x IS NULL", _VERSIONS, ["NA"]),
    ("x IS NOT NULL", _COUNTRIES, _COUNTRIES),
    ("coalesce(x, 'FR') <> 'FR'", _COUNTRIES, ["NA", "DE"]),
    ("x <> 'FR'", ["NA", "NA"], ["NA", "NA"]),
    ("x >= '2026-01-31 12:00:00'", _TIMES, [_TIMES[n] for n in (3, 4, 6)]),
    ("x = '2026-01-31T11:30Z'", _TIMES, _TIMES[3:5]),
    ("x < TIMESTAMP '2026-01-31 00:15'", _TIMES, [_TIMES[0], _TIMES[5]]),
    ("x = '2026-01-31'", _TIMES, _TIMES[1:6]),
    ("x BETWEEN '2026-01-31 08:00' AND '2026-01-31'", _TIMES, _TIMES[2:5]),
    ("x >= '2026-02'", _TIMES, _TIMES[6:]),
    ("x > '2025-10-26T02:50:00+02:00'", _REPEATED_HOUR, _REPEATED_HOUR[1:]),
    ("x >= '1.18.1'", _VERSIONS, _VERSIONS[4:7]),
    ("lower(x) < 'v1.18'", _VERSIONS, ["1.9.4"]),
    ("x BETWEEN '1.9' AND '1.18.1-rc9'", _VERSIONS, _VERSIONS[:3]),
    ("x > '2'", _VERSIONS, ["10.0"]),
    ("x IN ('1.18.0', '1.18.1')", _VERSIONS, ["1.18", "v1.18.1"]),
    ("x = '1.2.0+7'", ["1.2.0+7", "1.2.0+8"], ["1.2.0+7"]),
    ("x > '1.9.0'", ["1.9", "1.18", "1.10", "1.1"], ["1.18", "1.10"]),
    ("x = '17'", _LEVELS, ["17", "17.0"]),
    ("x IN ('17.0', '2')", _LEVELS, ["17", "17.0", "2.0"]),
    ("x = '1.10'", _LEVELS, ["1.10"]),
    ("x LIKE '%7'", _LEVELS, ["17", "17.0"]),
    ("x LIKE '2.%'", _LEVELS, ["2.0"]),
    ("x = '17'", ["17.0", "guest"], ["17.0"]),
]
"""A condition, the cells of the column x, and those that meet it in a project of `ZONE`, worked out by hand."""


def project_of_meanings(folder, **settings):
    """Loads the cells of each of `MEANINGS` as the events of a behavior of its own."""
    events = [(f"case{case}", place, cell) for case, each in enumerate(MEANINGS) for place, cell in enumerate(each[1])]
    log = pd.DataFrame(events, columns=["behavior", "value", "x"]).assign(source="a", time=f"{day(1)} 12:00")
    log.to_csv(folder / "log.csv", index=False)
    sources = [{"path": "log.csv", "properties": ["x"]}]
    write_settings(folder, sources=sources, timezone=ZONE, end=day(1), experiments={}, **settings)
    run_stages(folder, stages=["interactions"])
    return folder


def assert_meanings(engine):
    met = (
        f"CASE WHEN {meeting(engine, [f'case{case}'], each[0])} THEN value END AS case{case}"
        for case, each in enumerate(MEANINGS)
    )
    found = engine.query(f"SELECT {', '.join(met)} FROM interactions")
    for (condition, cells, expected), places in zip(MEANINGS, found.columns, strict=True):
        assert [cells[int(place)] for place in sorted(places.drop_null().to_pylist())] == expected, condition


LAST = 80
DAYS = st.integers(1, LAST) | st.integers(1, 12)
WHERE = {"surface = 'feed'": lambda log: log.surface == "feed", "value >= 2": lambda log: log.value >= 2}
_SHARED = {"behavior": st.just("share"), "where": st.sampled_from(list(WHERE)), "within_days": st.integers(7, 45)}
_ROLE, _AT_LEAST = {"role": st.just("target")}, {"at_least": st.integers(1, 3)}
_KEYS = {
    "count": _ROLE,
    "sum": _ROLE,
    "contacts": _ROLE,
    "penetration": _ROLE | _AT_LEAST,
    "retention": _AT_LEAST | {"days": st.integers(1, 45)},
    "active_days": {"days": st.integers(1, 45)},
}
METRICS = st.one_of(
    st.fixed_dictionaries({"type": st.just(kind)}, optional=_SHARED | keys) for kind, keys in _KEYS.items()
).filter(lambda metric: metric.get("days", 0) <= metric.get("within_days", LAST))
_EVENT = {
    "source": st.sampled_from("abcx"),
    "target": st.sampled_from([*"abcxy", None]),
    "day": DAYS.map(day),
    "behavior": st.sampled_from(["share", "other"]),
    "value": st.integers(-9, 9).map(float),
    "surface": st.sampled_from(["feed", "chat", None]),
}
LOGS = st.lists(st.fixed_dictionaries(_EVENT), min_size=30, max_size=80)
ENTRIES = st.fixed_dictionaries({"a": st.just(1), "b": DAYS, "c": DAYS, "idle": st.just(1)})


def assert_measures_agree_with_pandas(engine, events, entries, metrics, asked):
    """On each of the days `asked`, and over all the days as a pre-period."""
    log, entries = pd.DataFrame(events), pd.Series({user: day(number) for user, number in entries.items()})
    rows = pa.Table.from_pylist(events)
    rows = rows.set_column(rows.column_names.index("target"), "target", rows["target"].cast(pa.string()))
    stored = engine.upload(as_stored(rows, ["surface"]))
    table = engine.scratch(f"SELECT *, day AS time, true AS is_first, false AS is_inferred FROM {stored}")
    members = engine.upload(pa.table({"user_id": list(entries.index), "entry": list(entries)}))
    measures = [metric_types()[metric["type"]](**metric).formula({}).numerator for metric in metrics]
    for first, numbers in (None, asked), (day(1), [LAST]):
        made = UserMetrics(engine, members, list(dict.fromkeys(measures)), day(1), day(LAST), table, before=bool(first))
        for today in map(day, numbers):
            found = engine.query(made.on(today)).to_pandas().set_index("user_id")
            for metric, measure in zip(metrics, measures, strict=True):
                expected = by_hand.per_user(log, metric, entries, today, WHERE, first)
                assert found[made.column(measure)].dropna().to_dict() == expected.to_dict(), (metric, today)
