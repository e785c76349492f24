"""The analysis as it was set at the first readout. A choice made after seeing outcomes voids the error rates.

The record is no stage's table. Results that were seen stay seen, so it outlives the readouts and the assignment.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from datetime import date
from typing import Any, Self

from spillover_assets.inference.cohorts import EVERYONE, MEMBERS
from spillover_assets.inference.corrections import EXPLORATORY, GUARDRAIL, PRIMARY, SECONDARY
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import differences
from spillover_assets.warehouse.engine import Engine

TABLE = "bookkeeping.analysis_plans"

_KEYS = {"alpha", "correction", "headline", "cupac_model"}
_METRIC = "metric "
_ENTRY = re.compile(r"(?P<role>\w+): (?P<definition>.*), (?P<direction>up|down) is better(, margin .*)?", re.DOTALL)


def definition(formula: Formula) -> str:
    """Describes what a metric measures. Stored plans and verdicts are compared by this text, so never reword it."""
    return " per ".join(map(_described, formula.measures))


def _described(measure: Measure) -> str:
    days = f" over {measure.window_days} days" if measure.window_days else ""
    cap = f" capped at {measure.percentile:g}" if measure.percentile else ""
    others = "".join(f" with {key} {value}" for key, value in measure.own_keys().items())
    return f"{measure.type} of {', '.join(measure.behaviors or ['all events'])}{days}{cap}{others}"


def _settings(scope: Scope, roles: Mapping[str, str]) -> dict[str, Any]:
    """Returns the project file's settings for the analysis, with an entry for each metric of `roles` that it has."""
    project, experiment = scope.project, scope.experiment
    settings = experiment.model_dump(mode="json", include=_KEYS) | {"timezone": project.timezone}
    settings |= project.model_dump(mode="json", include={"recruiting", "exclude"})
    for name in (name for name in roles if name in project.metrics):
        margin = f", margin {100 * experiment.margins[name]:g}%" if name in experiment.margins else ""
        entry = f"{roles[name]}: {definition(scope.formulas[name])}, {project.metrics[name].direction} is better"
        settings[_METRIC + name] = entry + margin
    return settings


def _having(roles: Mapping[str, str], role: str) -> list[str]:
    return sorted(name for name in roles if roles[name] == role)


@dataclass(frozen=True)
class AnalysisPlan:
    """One experiment's plan, with the departures from it that cannot be undone."""

    settings: dict[str, Any]
    """The keys of the analysis, `end`, and an entry for each metric that bears on the decision."""
    secondary: list[str]
    other_primary: list[str]
    """Each other choice of primary metrics that was read out, as JSON."""
    end_moved: bool
    cohort: str = EVERYONE
    """Whom the decision rests on. It is the members in a plan from before newcomers were read out."""

    @classmethod
    def of(cls, scope: Scope) -> Self:
        """The plan that a first readout would freeze now."""
        roles = dict.fromkeys(scope.project.primary_metrics(scope.name), PRIMARY)
        roles |= dict.fromkeys(scope.experiment.guardrails, GUARDRAIL)
        settings = _settings(scope, roles) | scope.experiment.model_dump(mode="json", include={"end"})
        return cls(settings, [name for name in scope.project.metrics if name not in roles], [], end_moved=False)

    @property
    def end(self) -> date | None:
        """The end that was set at the first readout."""
        return date.fromisoformat(self.settings["end"]) if self.settings["end"] else None

    def ends_as_planned(self, day: date | None) -> bool:
        """Whether the verdict on this day may spend the α that is left. Otherwise it rests on the sequential test."""
        return day is not None and day == self.end and not self.end_moved

    @property
    def entries(self) -> dict[str, dict[str, str]]:
        """The role, definition and direction of each metric that bears on the decision."""
        texts = {key.removeprefix(_METRIC): text for key, text in self.settings.items() if key.startswith(_METRIC)}
        return {name: entry.groupdict() for name, text in texts.items() if (entry := _ENTRY.fullmatch(text))}

    @property
    def planned_roles(self) -> dict[str, str]:
        return dict.fromkeys(self.secondary, SECONDARY) | {name: entry["role"] for name, entry in self.entries.items()}

    def roles(self, scope: Scope) -> dict[str, str]:
        """Each metric's role now. A metric that has left the project file keeps its place in its family."""
        planned, experiment = self.planned_roles, scope.experiment
        roles = dict.fromkeys(scope.project.metrics, EXPLORATORY) | planned
        roles |= {name: SECONDARY if experiment.primary else PRIMARY for name in planned if name in scope.formulas}
        return (
            roles | dict.fromkeys(experiment.primary or (), PRIMARY) | dict.fromkeys(experiment.guardrails, GUARDRAIL)
        )

    def changes(self, scope: Scope) -> list[str]:
        """Describes each way in which the project file departs from the plan, and each earlier choice of primary."""
        planned, roles = self.planned_roles, self.roles(scope)
        before, now = (
            {"primary": _having(each, PRIMARY), "guardrails": _having(each, GUARDRAIL)} for each in (planned, roles)
        )
        before |= {key: value for key, value in self.settings.items() if key != "end"}
        earlier = [choice for choice in self.other_primary if json.loads(choice) != now["primary"]]
        return differences(before, now | _settings(scope, roles)) + [f"primary was for a time {one}" for one in earlier]

    def after_readouts(self, scope: Scope, worse: Iterable[str]) -> Self:
        """Returns the plan to store after a readout under today's project file found the metrics in `worse` worse.

        A secondary metric that is worse is a reservation, so from then on its definition is held to as well.
        """
        roles = self.roles(scope)
        watched = _settings(scope, {name: SECONDARY for name in worse if roles[name] == SECONDARY})
        primary, others = _having(roles, PRIMARY), self.other_primary
        if primary != _having(self.planned_roles, PRIMARY):
            others = list(dict.fromkeys([*others, json.dumps(primary, ensure_ascii=False)]))
        return replace(
            self,
            settings=self.settings | {key: value for key, value in watched.items() if key not in self.settings},
            other_primary=others,
            end_moved=self.end_moved or scope.experiment.end != self.end,
        )


def read_plan(engine: Engine, name: str) -> AnalysisPlan | None:
    """Returns the frozen plan, or None before the first readout. A stored plan with no metrics counts as none."""
    for row in engine.read(f"SELECT * EXCLUDE (experiment) FROM {TABLE} WHERE experiment = $name", name=name):
        plan = AnalysisPlan(**row | {"settings": json.loads(row["settings"])})
        if plan.planned_roles:
            return plan
    return None


def deciding_cohort(engine: Engine, scope: Scope) -> str:
    """Returns whom the verdicts are of: everyone, unless the plan is older or no newcomer can count."""
    plan, experiment = read_plan(engine, scope.name), scope.experiment
    may_have_newcomers = experiment.enrols_newcomers or experiment.assignments or scope.project.recruiting
    return (plan.cohort if plan else EVERYONE) if may_have_newcomers else MEMBERS


def planned_formulas(engine: Engine, scope: Scope) -> dict[str, Formula]:
    """Returns the formulas of the metrics that are not exploratory, since only those bear on the decision."""
    plan = read_plan(engine, scope.name)
    roles = plan.roles(scope) if plan else {}
    return {name: formula for name, formula in scope.formulas.items() if roles.get(name) != EXPLORATORY}


def store_plan(engine: Engine, name: str, plan: AnalysisPlan) -> None:
    engine.delete(TABLE, experiment=[name])
    engine.write(TABLE, [asdict(plan) | {"settings": json.dumps(plan.settings)}], experiment=name)
