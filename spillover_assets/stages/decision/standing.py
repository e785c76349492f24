"""An experiment's result as it was last recorded. A final result is shown from this record, whatever changes later."""

import json
from dataclasses import asdict, dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.checks import Consequence, Finding
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.retention import Retention
from spillover_assets.stages.chain import CHECKS, STAGES, choices
from spillover_assets.stages.decision.facts import Facts, current_facts
from spillover_assets.warehouse.engine import Engine

TABLE = "bookkeeping.standings"

_AS_JSON = ("figures", "causes", "settings", "findings")


@dataclass(frozen=True)
class Standing:
    """A row of `bookkeeping.standings`, whose schema describes each field."""

    experiment: str
    day: date | None
    finished: bool
    state: str
    figures: list[dict[str, Any]]
    causes: dict[str, Any]
    settings: dict[str, Any]
    findings: list[dict[str, Any]]

    def store(self, engine: Engine) -> None:
        row = asdict(self)
        engine.delete(TABLE, experiment=[self.experiment])
        engine.write(TABLE, [row | {key: json.dumps(row[key], default=str) for key in _AS_JSON}])


def read_standing(engine: Engine, name: str) -> Standing | None:
    for row in engine.read(f"FROM {TABLE} WHERE experiment = $name", name=name):
        return Standing(**row | {key: json.loads(row[key]) for key in _AS_JSON})
    return None


def settings_of(project: ProjectFile, name: str) -> dict[str, Any]:
    """Returns the project file with only this experiment and its layer's, and no engine, which may be secret."""
    layer = project.experiments[name].layer
    others = {
        each for each, other in project.experiments.items() if each != name and not (layer and other.layer == layer)
    }
    exclude: Any = {"engine": True, "spark": True, "experiments": others}
    return project.model_dump(mode="json", exclude_unset=True, exclude=exclude)


@dataclass(frozen=True, kw_only=True)
class FinalFacts(Facts):
    """The facts of a final result, under the settings that it was made with and with what the checks found then."""

    standing: Standing

    @cached_property
    def project(self) -> ProjectFile:
        return ProjectFile.model_validate(self.standing.settings, context=choices())

    @cached_property
    def findings(self) -> list[Finding]:
        stored = (each for each in self.standing.findings if each["check"] in CHECKS)
        findings = (Finding(**each) for each in stored)
        return [replace(each, consequence=Consequence(each.consequence)) for each in findings]


def shown_facts(engine: Engine, project: ProjectFile, name: str) -> Facts:
    """Returns what a report shows: the final result if there is one, and otherwise the current readouts."""
    if name in Retention(engine, project).final and (standing := read_standing(engine, name)):
        return FinalFacts(Freshness(engine, project, STAGES), name, standing.day, standing=standing)
    return current_facts(engine, project, name)
