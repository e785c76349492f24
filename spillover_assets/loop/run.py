"""A run: it surveys the files, makes each stage's due partitions in order, and publishes the results."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.interrupts import is_interrupt
from spillover_assets.loop.forgetting import ERASED_FILE, finish, is_unfinished
from spillover_assets.loop.turns import Turns
from spillover_assets.pipeline.failures import forget_failure, noted
from spillover_assets.pipeline.findings import findings_of
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import InputsBehind, materialise
from spillover_assets.pipeline.scope import Partition, Per
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.pipeline.work import RUN_LOCK, Done, Order, Work, prepare, to_make
from spillover_assets.report.publishing import publish
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.stages.assignments.served import keeping_arms
from spillover_assets.stages.assignments.things import examine_earlier_assignments
from spillover_assets.stages.decision.record import corrections, record_decisions
from spillover_assets.store.source_files import delete_copies, discard_copies, source_files
from spillover_assets.store.survey import survey
from spillover_assets.warehouse.connection import faults_explained, queued
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine, Progress, silent


@dataclass(frozen=True)
class Run:
    done: list[Done]
    """Each stage that had work to do, in order."""
    notices: list[str]
    """What no stage had the chance to say, such as why an experiment is waiting."""

    @property
    def warnings(self) -> list[str]:
        """What the checks that failed have to say."""
        return [warning for done in self.done for warning in done.warnings]


class Listener:
    """Hears of a run's work, and does nothing. A subclass is given the state of the warehouse while it is open."""

    def progress(self, text: str) -> None:
        """Hears what the run is doing."""

    def starting(self, freshness: Freshness, work: Work) -> None:
        """Is called before the first stage. An error that it raises stops the run."""

    def making(self, freshness: Freshness, partitions: list[Partition]) -> None:
        """Is called before a stage makes these partitions. An error that it raises fails the stage."""

    def made(self, freshness: Freshness, stage: Stage, partitions: list[Partition]) -> None:
        """Is called once a stage has stored these partitions."""

    def ended(self, freshness: Freshness) -> None:
        """Is called once the results are published, even if a stage failed."""


class Loop:
    """A run that has surveyed the files, and whose `work` says what is due. `begin` makes one."""

    def __init__(self, project: ProjectFile, order: Order, progress: Progress, turns: Turns) -> None:
        self.project, self.order, self.turns = project, order, turns
        self._progress, self._listener = progress, Listener()
        with keeping_arms(project, self._step(), order.replacing) as engine:
            was_stopped = is_unfinished(engine, project)
        self._not_cleaned = self._finish_forgetting() if was_stopped else []
        with self._step() as engine:
            record_decisions(engine, project)
            self._known_corrections = corrections(engine)
            examine_earlier_assignments(engine, project)
            self.work = prepare(engine, project, ALL_STAGES, order)
        self._pending = {each[:2] for each in self.work.due}
        self._has_changed = False

    def run(self, listener: Listener | None = None, on_done: Callable[[Done], None] | None = None) -> Run:
        """Makes what is due and publishes it.

        If a stage fails, those that do not need it still run, the results are published, and the error is raised at
        the end. The warehouse may be open while `on_done` is called.
        """
        self._listener = listener or self._listener
        done: list[Done] = []
        errors: list[Exception] = []
        if listener:
            with self._step() as engine:
                listener.starting(Freshness(engine, self.project, ALL_STAGES, self.order.replacing), self.work)
        for each in self._make_all(errors):
            done.append(each)
            if on_done:
                on_done(each)
        with _collected(errors), self._step() as engine:
            publish(engine, self.project)
            corrected = self._corrected(engine)
            if listener:
                listener.ended(Freshness(engine, self.project, ALL_STAGES))
            must_compact = is_unfinished(engine, self.project)
        if errors:
            raise _as_one(errors)
        if must_compact:
            self._finish_forgetting()
        return Run(done, self._not_cleaned + self.work.notices + corrected)

    def _finish_forgetting(self) -> list[str]:
        self.turns.close()
        return finish(self.project, self._progress)

    def state(self) -> str:
        """Returns a digest of the settings and of what is stored and surveyed, which is all that checks go by."""
        with self._step() as engine:
            stored = engine.read("FROM bookkeeping.partitions ORDER BY ALL")
            return digest(self.project.model_dump(), stored, engine.read("FROM row_accounting"))

    def _step(self) -> AbstractContextManager[Engine]:
        def progress(text: str) -> None:
            self._progress(text)
            self._listener.progress(text)

        return self.turns.step(progress)

    def _make_all(self, errors: list[Exception]) -> Iterator[Done]:
        unmade: set[tuple[Stage, str]] = set()
        for stage, name in sorted(stages_of(ALL_STAGES, self.project), key=lambda each: ALL_STAGES.index(each[0])):
            unmade.add((stage, name))
            if unmade.isdisjoint(_needed(stage, name)):
                with _collected(errors), noted(self.project, stage.name, name):
                    done = self._make(stage, name)
                    unmade.remove((stage, name))
                if (stage, name) not in unmade and done:
                    yield done

    def _make(self, stage: Stage, name: str) -> Done | None:
        """Makes the stage's due partitions. What is due is worked out again whenever the warehouse has changed."""
        if not self._has_changed and (stage.name, name) not in self._pending:
            return None
        with self._step() as engine:
            if stage.reads_logs:  # a file may have changed since the survey, but the servers' answers stand
                with engine.transaction():
                    survey(engine, self.project, source_files(self.project, False, engine.progress))
            freshness = Freshness(engine, self.project, ALL_STAGES, self.order.replacing if stage.frozen else ())
            due = to_make(freshness, self.order, self.work.wanted)
            self._pending.update(each[:2] for each in due)
            own = [each for each in due if each[:2] == (stage.name, name)]
            self._has_changed = bool(own)
            if not own:
                return None
            self._listener.making(freshness, own)
            materialise(freshness, stage, own)
            forget_failure(self.project, stage.name, name)
            if stage.reads_logs:
                discard_copies(engine, self.project)
            self._listener.made(freshness, stage, own)
            findings = findings_of(freshness, stage, [each for each in own if not freshness.must_stay(each)])
        failed = {each.check: each.description for each in findings if not each.passed}
        return Done(stage.name, name, tuple(each.day for each in own if each.day), list(failed.values()))

    def _corrected(self, engine: Engine) -> list[str]:
        return [
            f"The finished result of {row['experiment']} changed. The decision on {row['arm']} is {row['decision']}. "
            + row["reason"]
            for row in corrections(engine)
            if row not in self._known_corrections
        ]


@contextmanager
def begin(project: ProjectFile, order: Order, progress: Progress = silent) -> Iterator[Loop]:
    """Waits until no other run has the project, surveys its files, and keeps the project until the block ends."""
    with (
        faults_explained(project.folder),
        queued(project.folder / RUN_LOCK, progress),
        closing(Turns(project)) as turns,
    ):
        try:
            yield Loop(project, order, progress, turns)
        finally:
            if (project.folder / ERASED_FILE).exists():  # a remote source may still have those people
                delete_copies(project)


def _needed(stage: Stage, name: str) -> list[tuple[Stage, str]]:
    """Returns the stages whose failure skips this one. A snapshot must not hold up an experiment assigned before it."""
    parents = {item.stage for item in stage.inputs} - {stage}
    return [(each, name * each.per.of_experiment) for each in parents if not (name and each.per is Per.SNAPSHOT)]


@contextmanager
def _collected(errors: list[Exception]) -> Iterator[None]:
    """Adds the block's error to the list instead of raising it, unless it is Ctrl-C."""
    try:
        yield
    except Exception as error:
        if is_interrupt(error):
            raise
        errors.append(error)


def _as_one(errors: list[Exception]) -> Exception:
    """Returns the first error that is a bug, or else one error with every cause that the user can fix."""
    causes = [error for error in errors if not isinstance(error, InputsBehind)] or errors
    bugs = [error for error in causes if not isinstance(error, SpilloverError)]
    if bugs or len(causes) == 1:
        return (bugs or causes)[0]
    return SpilloverError(*dict.fromkeys(line for cause in causes for line in cause.args))
