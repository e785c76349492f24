"""The record of an assignment, which fixes it once it is written."""

import json
import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import date
from pathlib import Path
from typing import Any

from spillover_assets.assignment.hashing import ascii_seed
from spillover_assets.assignment.layout import LayerRange, Layout
from spillover_assets.conditions import user_condition
from spillover_assets.config.experiments import Experiment
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.files import file_digest
from spillover_assets.pipeline.scope import Scope
from spillover_assets.store.source_files import find_table, table_stamp
from spillover_assets.warehouse.engine import Engine, Row

OUTSIDE, ENROLMENTS = "bookkeeping.outside_population", "bookkeeping.enrolments"
_AS_JSON = ("settings", "layout", "designs")


@dataclass(frozen=True)
class Frozen:
    name: str
    snapshot: date | None
    settings: dict[str, Any]
    layout: Layout | None
    """None, like the snapshot, for an imported assignment."""
    designs: dict[str, dict[str, float]]
    """For "cluster", "user" or both: each arm's final share of all traffic, control first."""
    file_stamp: str | None = None
    file_digest: str | None = None
    max_cluster_size: int | None = None
    """The cap on the clusters that it was drawn from, if there was one and it is known."""
    own_clusters: bool = False
    """Whether its clusters were cut for it, so that they are not the snapshot's."""
    regroupings: int = 0
    """Above 0 if it cut new clusters within its slots of a layer: how many in the layer had done so, with it."""
    hashes_only_ascii: bool = True
    """Whether its GrowthBook export keeps SDKs from hashing ids outside ASCII. Rules that are served never change."""

    @property
    def regrouped_slots(self) -> LayerRange | None:
        """The slots that its own clusters are confined to, if they are. `unit_sizes` then counts only those."""
        return self.layout.layer if self.layout and self.regroupings else None

    @property
    def shares_of_clusters(self) -> dict[str, dict[str, float]]:
        """Each design's arms, with shares of the users whom its clusters cover in place of shares of all traffic."""
        covered = self.regrouped_slots.share if self.regrouped_slots else 1
        return {name: {arm: share / covered for arm, share in arms.items()} for name, arms in self.designs.items()}

    def shares_on(self, experiment: Experiment, design: str, day: date) -> dict[str, float]:
        """Returns the chance that a unit is in each of a design's arms on a day. An imported file has no others."""
        if self.layout is None:
            return {arm: share / sum(self.designs[design].values()) for arm, share in self.designs[design].items()}
        wave = next(wave for wave in reversed(experiment.waves) if wave.date <= day)
        return wave.arms if design == "cluster" else wave.user_arms or {}


def members(engine: Engine, name: str) -> str:
    """SQL for a relation: an experiment's rows of `assignments`, with the `unit` that was randomised."""
    return f"""(
        SELECT user_id, cluster_id, design, arm, bucket, entry,
            CASE WHEN design = 'cluster' THEN cluster_id ELSE user_id END AS unit
        FROM assignments WHERE experiment = {engine.bind(name)}
    )"""


def enrolled(engine: Engine, name: str) -> str:
    """SQL for a relation: the latest row of `ENROLMENTS` for each of an experiment's newcomers.

    `with_members` says that their unit is a cluster of members.
    """
    return f"""(
        SELECT user_id, max(cluster_id) AS cluster_id, max(cluster_of_user) AS cluster_of_user, max(design) AS design,
            max(arm) AS arm, max(bucket) AS bucket, max(since) AS since,
            coalesce(max(design) = 'cluster' AND max(cluster_id) IS NOT NULL, false) AS with_members
        FROM {ENROLMENTS} WHERE experiment = {engine.bind(name)} GROUP BY user_id
    )"""


def read_all(engine: Engine, names: Iterable[str] | None = None) -> dict[str, Frozen]:
    """Returns the record of each assigned experiment, or of those among `names`, in the order of their names."""
    rows = engine.read(f"FROM experiments WHERE {engine.among('experiment', names)} ORDER BY experiment")
    return {row["experiment"]: _from_row(row) for row in rows}


def _from_row(row: Row) -> Frozen:
    values = row | {key: row[key] and json.loads(row[key]) for key in _AS_JSON}
    values["layout"] = values["layout"] and Layout.from_plain(values["layout"])
    return Frozen(values.pop("experiment"), **values)


def read_frozen(engine: Engine, name: str) -> Frozen:
    if frozen := read_all(engine, [name]).get(name):
        return frozen
    raise SpilloverError(f'"{name}" has no assignment yet. Run spillover run, or see why with spillover status.')


def store(engine: Engine, frozen: Frozen) -> None:
    """Writes the experiment's row of `experiments`, whose other columns are the fields of `Frozen`."""
    row = asdict(frozen)
    row["experiment"] = row.pop("name")
    row |= {key: json.dumps(row[key]) for key in _AS_JSON if row[key] is not None}
    engine.delete("experiments", experiment=[frozen.name])
    engine.write("experiments", [row])


def settings_of(project: ProjectFile, name: str) -> dict[str, Any]:
    """Returns the experiment's keys that decide who gets what, as JSON values."""
    experiment = project.experiments[name]
    keys = {"start", "arms", "user_arms", "buckets", "layer", "layer_share"}
    # Only if they are set, so that what was frozen without these keys stays current.
    keys |= {key for key in ("max_cluster_size", "population") if getattr(experiment, key) is not None}
    keys |= set() if experiment.newcomers in (None, "none" if experiment.population else "own") else {"newcomers"}
    return experiment.model_dump(mode="json", include=keys) | {
        "seed": project.seed(name),
        "assignments": "imported" if experiment.assignments else None,
        "ramp": [wave.model_dump(mode="json") for wave in experiment.waves[1:]],
    }


def _shown(value: Any) -> str:
    return "nothing" if value in (None, []) else json.dumps(value, ensure_ascii=False)


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Describes how two sets of JSON values differ. It compares their text, since the order of arms matters."""
    shown = {key: (_shown(value), _shown(now.get(key))) for key, value in before.items()}
    return [f"{key} was {old} and is now {new}" for key, (old, new) in shown.items() if old != new]


def _edits(frozen: dict[str, Any], now: dict[str, Any]) -> list[str]:
    texts = frozen.get("population"), now.get("population")
    if all(texts) and texts[0] != texts[1]:
        before, after = (user_condition(str(text)) for text in texts)
        now = now | {"population": texts[0]} if before.means_the_same(after) else now
    return differences(dict.fromkeys(now) | frozen, now)


def changed_file(project: ProjectFile, frozen: Frozen) -> Path | None:
    """Returns the file that the assignment was imported from, if it is still there and has other content now."""
    file = project.experiments[frozen.name].assignments
    if not (file and frozen.file_digest) or table_stamp(project, file) == frozen.file_stamp:
        return None
    path = find_table(project, file)
    return path if path and file_digest(path) != frozen.file_digest else None


def _changes(project: ProjectFile, frozen: Frozen) -> list[str]:
    experiment, now = project.experiments[frozen.name], settings_of(project, frozen.name)
    now["ramp"] = now["ramp"][: len(frozen.settings["ramp"])]  # a further step only adds units
    changes = _edits(frozen.settings | {"newcomers": None}, now | {"newcomers": None})
    if experiment.snapshot not in (None, frozen.snapshot):
        changes.append(f"snapshot was {frozen.snapshot} and is now {experiment.snapshot}")
    return changes


def replace_flags(names: Iterable[str]) -> str:
    """Returns the flags with which `spillover run` draws these experiments afresh, quoted for a shell."""
    return " ".join(f"--replace-assignment {shlex.quote(name)}" for name in names)


def frozen_error(name: str, reason: str) -> SpilloverError:
    return SpilloverError(
        f'The assignment of "{name}" is frozen, but {reason}. Undo the edit. Or, to draw a new assignment and '
        f"discard this one with its readouts, use spillover run {replace_flags([name])}."
    )


def refuse_changes(project: ProjectFile, frozen: Frozen) -> None:
    if changes := _changes(project, frozen):
        raise frozen_error(frozen.name, "; ".join(changes))


def refuse_edits(engine: Engine, scope: Scope) -> None:
    """Allows two edits to a stored assignment, for days that are not yet measured: a ramp's step, and `newcomers`."""
    if not (frozen := read_all(engine, [scope.name]).get(scope.name)):
        return
    refuse_changes(scope.project, frozen)
    sql = "SELECT max(day) AS day FROM bookkeeping.partitions WHERE stage = 'bucket_metrics' AND experiment = $name"
    before, now = (
        {"newcomers": each.get("newcomers")} for each in (frozen.settings, settings_of(scope.project, scope.name))
    )
    steps = scope.experiment.ramp[len(frozen.settings["ramp"]) :]
    measured = (steps or before != now) and engine.read(sql, name=scope.name)[0]["day"]
    if measured and frozen.layout and before != now:
        raise frozen_error(scope.name, f"{differences(before, now)[0]}, and its days through {measured} were served")
    for step in steps:
        new = f"the ramp's new step on {step.date}"
        if measured and step.date <= measured:
            why = "the last day measured, so its users were in no arm at the time"
            raise frozen_error(scope.name, f"{new} is not after {measured}, {why}")
        if frozen.layout is None:
            raise frozen_error(scope.name, f"{new} cannot add users to an imported file")


def _removed_alike(project: ProjectFile, name: str, stored: dict[str, Frozen]) -> list[Frozen]:
    """The drawn assignments that start on the same day as this experiment, and have left the project file."""
    start = project.experiments[name].start.isoformat()
    return [
        other
        for other in stored.values()
        if other.layout and other.name not in project.experiments and other.settings["start"] == start
    ]


def hash_seed(project: ProjectFile, name: str, stored: dict[str, Frozen]) -> str:
    """Returns the seed to hash with: the project file's in ASCII, or the stored one of a renamed experiment."""
    seed = project.seed(name)
    for earlier in _removed_alike(project, name, stored):
        if earlier.layout and earlier.settings["seed"] == seed:
            return earlier.layout.by_cluster.seed
    return ascii_seed(seed)


def former_names(project: ProjectFile, name: str, digest: str | None, stored: dict[str, Frozen]) -> list[str]:
    """Returns the names under which this same assignment was stored. `digest` is that of its imported file, if any."""
    now = settings_of(project, name)
    ignored = ("ramp", "seed") if digest else ("ramp",)  # an imported file's arms do not follow from the seed
    return [
        other.name
        for other in stored.values()
        if other.name not in project.experiments
        and (other.snapshot, other.file_digest) == (project.snapshot_for(name), digest)
        and not _edits(other.settings | {key: now[key] for key in ignored}, now)
    ]


def under_former_name(project: ProjectFile, name: str, stored: dict[str, Frozen]) -> Frozen | None:
    """The assignment that this experiment had before it was renamed, if any.

    The seed defaults to the name, so a renamed experiment would be read out on arms that nobody was served.
    """
    now, alike = settings_of(project, name), _removed_alike(project, name, stored)
    for other in alike:
        if other.settings["seed"] == now["seed"]:
            same = not _edits(other.settings | {"ramp": now["ramp"]}, now)
            return other if same and other.snapshot == project.snapshot_for(name) else None
    if alike and not project.experiments[name].seed:
        raise SpilloverError(
            f'"{name}" was not assigned, since it starts on the same day as "{alike[0].name}", which was assigned and '
            f"has left spillover.yaml. If it is that experiment renamed, keep its arms with "
            f"seed: {_shown(alike[0].settings['seed'])}. If it is a new one, draw new arms with seed: {_shown(name)}."
        )
    return None
