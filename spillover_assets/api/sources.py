"""Lists the parts of a project's sources, and settles whether the events of some count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.work import RUN_LOCK
from spillover_assets.store.load import LOADED, load, unsettled_days
from spillover_assets.store.questions import Question, Undecided
from spillover_assets.store.source_files import source_files
from spillover_assets.store.survey import survey, surveyed
from spillover_assets.warehouse.connection import open_warehouse, queued
from spillover_assets.warehouse.engine import Engine, Progress


@dataclass(frozen=True)
class Part:
    """A row of the table `parts`."""

    source: str
    part: str
    first_day: date | None
    last_day: date | None
    events: int
    state: str
    """present, expired or set_aside."""


@dataclass(frozen=True)
class Sources:
    parts: list[Part]
    problems: list[str]
    """What would stop the next run before it began, such as a question about vanished files."""


def sources(project: ProjectFile, progress: Progress) -> Sources:
    with open_warehouse(project, progress, create=False) as engine, surveyed(engine, project) as (_, problems):
        return Sources(
            [Part(**row) for row in engine.read("FROM parts ORDER BY source, first_day, part, state")], problems
        )


def settle(
    project: ProjectFile,
    answer: Callable[[Engine, Sequence[str], list[Question]], list[str]],
    patterns: Sequence[str],
    progress: Progress,
) -> list[str]:
    """Gives the answer for the parts that match, and returns their names."""
    with queued(project.folder / RUN_LOCK, progress), open_warehouse(project, progress) as engine:
        questions = _open_questions(engine, project)
        with engine.transaction():
            if not (parts := answer(engine, patterns, questions)):
                raise SpilloverError(f"No part matches {first_few(patterns)}. spillover sources lists them.")
    return parts


def _open_questions(engine: Engine, project: ProjectFile) -> list[Question]:
    """Returns what a run would stop at now, by surveying the sources and rehearsing the load."""
    try:
        with engine.transaction():
            survey(engine, project, source_files(project, progress=engine.progress))
        settled = {row["day"] for row in engine.read(f"SELECT day FROM {LOADED}")} - unsettled_days(engine)
        if days := set(Arrival(engine, project).days) - settled:
            with engine.transaction(keep=False):
                load(engine, project, days)
    except Undecided as stop:
        return stop.questions
    return []
