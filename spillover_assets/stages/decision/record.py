"""Adds a row to `decisions` whenever an arm's decision changes, or the figures of a finished experiment do."""

from dataclasses import asdict
from datetime import UTC, date, datetime, timedelta
from functools import cache, partial
from importlib import metadata

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.retention import Retention
from spillover_assets.pipeline.scope import Partition
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.conclusion import conclusions
from spillover_assets.stages.decision.facts import Facts
from spillover_assets.stages.decision.reasons import causes_of, what_changed, why_changed
from spillover_assets.stages.decision.standing import TABLE, Standing, read_standing, settings_of
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine, Row

WITHDRAWN = "withdrawn"
"""The decision on an arm whose readouts are no longer stored."""

release = cache(partial(metadata.version, "spillover-assets"))

_TICK = timedelta(microseconds=1)
"""Keeps an arm's rows in order, even if the clock is set back."""
_BEFORE_READOUTS = ("faults", "period_readouts")
_AFTER_READOUTS = ("interference", "full_rollout", "triggered_readouts")
"""The stages that follow the readouts. Each writes the table of its own name."""
_RESULT_STAGES = (*_BEFORE_READOUTS, "readouts", *_AFTER_READOUTS)
_RESULT_TABLES = ("readouts", "cohort_readouts", "verdicts", "segment_readouts", "period_readouts", *_AFTER_READOUTS)


def record_decisions(engine: Engine, project: ProjectFile) -> None:
    """Records every experiment whose stored results are not those of its last record, and lists the final ones.

    It runs before any work and before each publication, so no result is replaced or published without its record.
    """
    with engine.transaction():
        recorded = {row["experiment"]: row["state"] for row in engine.read(f"SELECT experiment, state FROM {TABLE}")}
        states = _states(engine)
        if changed := [name for name in project.experiments if states.get(name, "") != recorded.get(name, "")]:
            freshness = Freshness(engine, project, STAGES)
            for name in changed:
                read, *checked = (_last_day(freshness, stage, name) for stage in ("readouts", *_BEFORE_READOUTS))
                stopped_unchecked = any(read and day and day < read for day in checked)
                if not stopped_unchecked:
                    record(Facts(freshness, name, read))
        _list_final(engine, Retention(engine, project))


def _last_day(freshness: Freshness, stage: str, name: str) -> date | None:
    return max((each.day for each in freshness.stored if each[:2] == (stage, name) and each.day), default=None)


def record(facts: Facts) -> None:
    """Makes these facts the experiment's standing result, with a row in `decisions` for each arm that differs."""
    engine, name = facts.freshness.engine, facts.name
    before = read_standing(engine, name)
    now = Standing(
        experiment=name,
        day=facts.day,
        finished=facts.final and not facts.unexamined_gains,  # so that their examination is no correction
        state=_states(engine).get(name, ""),
        figures=_figures(facts, before) if facts.final else [],
        causes=causes_of(facts, release()),
        settings=settings_of(facts.project, name),
        findings=[asdict(finding) for finding in facts.findings] if facts.day else [],
    )
    history = engine.read("FROM decisions WHERE experiment = $name ORDER BY recorded_at, arm", name=name)
    last = {row["arm"]: row for row in history}
    decided = {conclusion.arm: conclusion.decision for conclusion in conclusions(facts)}
    why = why_changed(before, now, _next_missing(facts, before), _is_older(facts))
    rows = [
        {"arm": arm, "day": now.day or last[arm]["day"], "decision": decision, "reason": f"{what} {why}".strip()}
        for arm, decision in (dict.fromkeys(last, WITHDRAWN) | decided).items()
        if (what := what_changed(before, now, arm, last.get(arm, {}).get("decision"), decision))
    ]
    if rows:
        at = max([datetime.now(UTC).replace(tzinfo=None), *(each["recorded_at"] + _TICK for each in last.values())])
        engine.write("decisions", rows, experiment=name, recorded_at=at, release=release(), finished=now.finished)
    if before or facts.day:
        now.store(engine)


def corrections(engine: Engine, name: str | None = None) -> list[Row]:
    """The rows of `decisions` that came after their arm first finished, oldest first. None means all experiments."""
    return engine.read(f"""
        FROM decisions WHERE {engine.among("experiment", [name] if name else None)}
        QUALIFY recorded_at > min(recorded_at) FILTER (finished) OVER (PARTITION BY experiment, arm)
        ORDER BY recorded_at, arm
    """)


def _states(engine: Engine) -> dict[str, str]:
    rows = engine.read(f"""
        SELECT experiment, list(fingerprint ORDER BY stage, day) AS made FROM bookkeeping.partitions
        WHERE {engine.among("stage", _RESULT_STAGES)} GROUP BY experiment
    """)
    return {row["experiment"]: digest(row["made"]) for row in rows}


def _figures(facts: Facts, before: Standing | None) -> list[Row]:
    """Returns the digests of a finished experiment's figures, by which a later change to them is noticed.

    A run in Dagster publishes the readouts before the stages that follow them. Those stages' figures are then left
    out, so that their arrival is no second change. Where the readouts did not change, the last record of them stands.
    """
    freshness = facts.freshness
    due = {each.stage for each in freshness.recipes if each.experiment == facts.name and not freshness.is_current(each)}
    behind = due.intersection(_AFTER_READOUTS)
    now = [row for row in _digests(facts) if row["source"] not in behind]
    old = before.figures if before else []
    changed = {(row["arm"], row["metric"]) for row in old if row["source"] not in behind and row not in now}
    return now + [row for row in old if row["source"] in behind and (row["arm"], row["metric"]) not in changed]


def _digests(facts: Facts) -> list[Row]:
    """Returns a digest of each table's rows by arm and metric. NULL is left out, so a new column changes none."""
    tables = " UNION ALL ".join(
        f"SELECT '{table}' AS source, arm, metric, concat_ws('|', *COLUMNS(lambda name: name <> 'cohort')) AS line "
        f"FROM {table} WHERE experiment = $name"
        for table in _RESULT_TABLES
    )
    sql = f"SELECT source, arm, metric, md5(string_agg(line ORDER BY line)) AS digest FROM ({tables}) GROUP BY ALL"
    effects = {result.key: result.row["effect"] for result in facts.results}
    rows = facts.freshness.engine.read(f"{sql} ORDER BY ALL", name=facts.name)
    return [row | {"effect": effects.get((row["metric"], row["arm"]))} for row in rows]


def _next_missing(facts: Facts, before: Standing | None) -> str | None:
    """Says why a day that used to be read out no longer is, or returns None if no day has gone."""
    if not (before and before.day) or (facts.day or date.min) >= before.day or facts.final:
        return None
    partition = Partition("readouts", facts.name, facts.day + DAY if facts.day else facts.experiment.start)
    freshness = facts.freshness
    return (
        "the later days have yet to be made again"
        if partition in freshness.recipes
        else freshness.why_waiting(partition)
    )


def _is_older(facts: Facts) -> bool:
    stored = facts.freshness.stored.get(Partition("readouts", facts.name, facts.day))
    return stored is not None and stored.version < facts.freshness.stages["readouts"].version


def _list_final(engine: Engine, retention: Retention) -> None:
    rows = [
        {"experiment": name, "day": retention.readings[name].last, "reason": reason}
        for name, reason in sorted(retention.final.items())
    ]
    if rows != engine.read("FROM final_results ORDER BY experiment"):
        engine.delete("final_results")
        engine.write("final_results", rows)
