"""The checks on faulty rows. Each judges them by their size beside the effects, and not by their share of a file."""

from spillover_assets.errors import first_few
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.checks.weighing import Scales
from spillover_assets.stages.events.checks import PARTIAL, has_event_ids
from spillover_assets.stages.results.id_matches import judge_matches
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.warehouse.engine import Engine


def _weighed(engine: Engine, scope: Scope, fault: str, what: str, cure: str) -> Outcome:
    """Fails if the fault is large enough to bear on the decision. `what` ends a sentence that begins "3 rows"."""
    sql = """
        FROM faults WHERE experiment = $name AND day = $day AND fault = $fault
            AND (numerator <> 0 OR denominator <> 0) ORDER BY events, arm, example
    """
    rows = engine.read(sql, name=scope.name, day=scope.day, fault=fault)
    if not rows:
        return Outcome(True, figures={"rows": 0})
    scales = scope.shared(Scales, engine)
    weight = scales.weigh([row for row in rows if row["design"] == scales.design])
    placed = [row for row in rows if row["arm"]]
    counts = {f"in {row['arm']}" if row["arm"] else row["example"]: row["events"] for row in rows}
    found = first_few([f"{events:,} {which}" for which, events in reversed(counts.items())])
    example = f" One is {placed[-1]['example'][:300].rstrip('.')}." if placed else ""
    passed = weight.consequence is Consequence.UNCHANGED
    description = f"By {scope.day}, rows {what}: {found}.{example} {weight.reason}{f' {cure}' * (not passed)}"
    return Outcome(passed, description, {"rows": sum(counts.values())}, weight.consequence)


@readouts.check(subject="Readable logs", failure="Rows that bear on the result could not be read", risk=PARTIAL)
def rejected_rows(engine: Engine, scope: Scope) -> Outcome:
    """No row that a metric would count was rejected, or too few to matter."""
    cure = "Correct them: see the table rejected_rows. If they are visitors' rows, map columns.anonymous."
    return _weighed(engine, scope, "rejected_rows", "could not be read", cure)


@readouts.check(
    subject="Events counted once",
    failure="Events are repeated more in one arm than in another",
    risk="The repeats would pass for an effect of the feature.",
)
def repeated_events(engine: Engine, scope: Scope) -> Outcome:
    """No event repeats another, or too few to matter."""
    cure = "Remove the copies, or map an event_id, which tells a repeat from a further event."
    return _weighed(engine, scope, "repeated_events", "repeat another in everything, time included", cure)


@readouts.check(
    subject="One spelling",
    failure="A behavior or a value is spelt in two ways",
    risk="A metric counts only one spelling, so the other's events are missing from it.",
)
def spellings(engine: Engine, scope: Scope) -> Outcome:
    """The logs spell each behavior and value as the metrics do, but for too few rows to matter."""
    cure = "Correct the logs, or name both spellings in the metric."
    return _weighed(engine, scope, "spellings", "have another spelling than a metric names", cure)


@readouts.check(
    subject="Fields filled in", failure="A field that used to be filled in is now often empty", risk=PARTIAL
)
def empty_fields(engine: Engine, scope: Scope) -> Outcome:
    """The targets, values and properties that metrics read are filled in as they were before the start."""
    return _weighed(engine, scope, "empty_fields", "lack a field that they used to have", "Check each arm's logging.")


@readouts.check(
    subject="Ids of the events", failure="Different events share an event_id", risk=PARTIAL, applies=has_event_ids
)
def event_ids(engine: Engine, scope: Scope) -> Outcome:
    """The rows that were dropped as repeats are the same events as those that were kept, but for too few to matter."""
    cure = "If that column is not unique to an event, remove it from columns."
    return _weighed(engine, scope, "event_ids", "were dropped as repeats", cure)


@readouts.check(
    subject="Ids known to the logs",
    failure="Users' ids are written in two ways",
    risk="Users whose ids do not match count as doing nothing.",
)
def ids_matched(engine: Engine, scope: Scope) -> Outcome:
    """The logs write ids as the assignment and the users file do."""
    cure = "Write each user's id in one way, in the logs and the assignment."
    in_logs = _weighed(engine, scope, "ids_matched", "have another spelling of a member's id", cure)
    in_files = judge_matches(engine, scope)
    failures = [each.consequence or Consequence.RESERVATION for each in (in_files, in_logs) if not each.passed]
    return Outcome(
        not failures,
        f"{in_files.description} {in_logs.description}".strip(),
        in_files.figures | in_logs.figures,
        max(failures, key=lambda each: each.rank, default=None),
    )
