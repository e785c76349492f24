"""Replaces partitions of one stage in one transaction. Each snapshot gets a transaction of its own."""

from collections.abc import Iterable, Sequence
from datetime import date

from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.helpers.files import file_digest
from spillover_assets.pipeline.checks import Blocked, Blocking
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.pipeline.stage import Stage
from spillover_assets.warehouse.engine import Engine, as_stored
from spillover_assets.warehouse.published import note_replacement

_RECORD = "bookkeeping.partitions"


def scope_of(freshness: Freshness, partitions: Sequence[Partition]) -> Scope:
    """The scope of some partitions of one stage."""
    return Scope(freshness.project, partitions[0].experiment, tuple(each.day for each in partitions if each.day))


def batches(stage: Stage, partitions: Sequence[Partition]) -> list[Sequence[Partition]]:
    """The groups of partitions that are written, and checked, together."""
    return [[each] for each in partitions] if stage.per is Per.SNAPSHOT or not partitions else [partitions]


def materialise(freshness: Freshness, stage: Stage, asked: Sequence[Partition]) -> None:
    """Makes the partitions, and notes them in `freshness`. Those that must wait for data are left empty.

    Those whose inputs are gone are left as they are.
    """
    freshness.refuse_edits({each.experiment for each in asked})
    asked = [each for each in asked if not freshness.must_stay(each)]
    _require_inputs(freshness, [each for each in asked if each in freshness.recipes])
    for number, batch in enumerate(batches(stage, asked)):
        if number:  # otherwise clustering's arrays would come on top of the tables that the last snapshot read
            freshness.engine.release_memory()
        name, ready = batch[0].experiment, [each for each in batch if each in freshness.recipes]
        amending = stage.frozen and batch[0] in freshness.stored
        with freshness.engine.transaction():
            if stage.frozen and name in freshness.replacing:
                if not ready:
                    raise SpilloverError(f'"{name}" cannot be assigned afresh yet: {freshness.why_waiting(batch[0])}.')
                note_replacement(freshness.engine, freshness.project.folder, name)
                clear(
                    freshness,
                    [Partition(each.name, name) for each in freshness.stages.values() if each.per.of_experiment],
                )
            elif not amending:
                clear(freshness, set(batch).difference(ready) if stage.merges else batch)
            if ready:
                stage.write(freshness.engine, scope := scope_of(freshness, ready))
                if not amending and (failed := stage.blockers(freshness.engine, scope, Blocking.STORES_NOTHING)):
                    raise Blocked(f"Nothing was stored for {ready[-1]}, since a blocking check failed.", failed)
                _record(freshness, ready)
                if stage.per is Per.EXPERIMENT_DAY:
                    clear(freshness, _stale_after(freshness, ready[-1]))


def _require_inputs(freshness: Freshness, partitions: Sequence[Partition]) -> None:
    inputs = dict.fromkeys(item for each in partitions for item in freshness.recipes[each].inputs)
    if behind := [item for item in inputs if not freshness.is_current(item) and item not in partitions]:
        raise InputsBehind(f"{partitions[0]} needs inputs that are missing or stale: {first_few(behind, 3)}.")


class InputsBehind(SpilloverError):
    """A stage was not run, because an earlier one has yet to succeed."""


def _stale_after(freshness: Freshness, written: Partition) -> list[Partition]:
    """Returns the stale days after the one written. They must go, since people read a table's last day."""
    later = (each for each in freshness.partitions(*written[:2]) if each > written and each in freshness.stored)
    return [each for each in later if not freshness.is_current(each)]


def _key(stage: Stage, name: str, days: Sequence[date]) -> dict[str, Sequence[object]]:
    """The values that the rows of these partitions have in the stage's tables. Without days, all days are meant."""
    key: dict[str, Sequence[object]] = {"experiment": [name]} if name else {}
    return key | ({stage.per.date_column: days} if days and stage.per.date_column else {})


def _forget(engine: Engine, stage: str, name: str, days: Sequence[date]) -> None:
    engine.delete(_RECORD, stage=[stage], experiment=[name] if name else None, day=days or None)


def clear(freshness: Freshness, partitions: Iterable[Partition]) -> None:
    """Removes the partitions' rows, and the record that they were made."""
    groups: dict[tuple[str, str], list[date]] = {}
    for each in partitions:
        groups.setdefault(each[:2], []).extend([each.day] if each.day else [])
        freshness.stored.pop(each, None)
    for (stage, name), days in groups.items():
        if clears := freshness.stages[stage].clears:
            clears(freshness.engine, Scope(freshness.project, name, tuple(sorted(days))))
        for table in () if clears else freshness.stages[stage].all_tables:
            freshness.engine.delete(table, **_key(freshness.stages[stage], name, days))
        _forget(freshness.engine, stage, name, days)


def _record(freshness: Freshness, partitions: Sequence[Partition]) -> None:
    stage, name, _ = partitions[0]
    recipes = {each: freshness.recipes[each] for each in partitions}
    _forget(freshness.engine, stage, name, scope_of(freshness, partitions).days)
    rows = [
        {"day": each.day, "settings": recipe.settings, "fingerprint": recipe.fingerprint, "version": recipe.version}
        for each, recipe in recipes.items()
    ]
    file = freshness.stages[stage].file
    written = file_digest(file(scope_of(freshness, partitions))) if file else None
    freshness.engine.write(_RECORD, rows, stage=stage, experiment=name or None, file_digest=written)
    freshness.stored |= recipes


def row_counts(engine: Engine, stage: Stage, scope: Scope) -> dict[date | None, int]:
    """The rows that each partition has in the stage's main table."""
    table, key = as_stored(stage.all_tables[0]), _key(stage, scope.name, scope.days)
    conditions = " AND ".join(engine.among(column, values) for column, values in key.items()) or "true"
    rows = engine.read(
        f"SELECT {stage.per.date_column or 'NULL'} AS day, count(*) AS n FROM {table} WHERE {conditions} GROUP BY 1"
    )
    return {row["day"]: row["n"] for row in rows}
