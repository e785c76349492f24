"""`open_project`: the one way in for commands, notebooks and Dagster."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from spillover_assets.api import run as running
from spillover_assets.api.arguments import DateLike, as_date, as_names
from spillover_assets.api.backup import backup
from spillover_assets.api.export import Export, export
from spillover_assets.api.forget import Forgetting, forget
from spillover_assets.api.report import Report, report
from spillover_assets.api.sources import Sources, settle, sources
from spillover_assets.config.project import ProjectFile
from spillover_assets.loop.run import Run
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.status import Status, project_status, refusal_of
from spillover_assets.pipeline.work import Done, Order
from spillover_assets.report.overview import ExperimentSummary, overview
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.stages.assignments.served import refuse_lost_arms
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.store import answers
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Progress, silent
from spillover_assets.warehouse.published import published_table

if TYPE_CHECKING:
    import dagster as dg
    import pandas as pd

    from spillover_assets.api.plan import Planned
    from spillover_assets.assets.site import Upstream
    from spillover_assets.studies.aa import AATest


def open_project(folder: str | Path = ".", progress: Progress = silent) -> "Project":
    """Opens the project in a folder. It checks spillover.yaml and reads no data. See docs/reference/python.md.

    Args:
        folder: The folder that holds spillover.yaml.
        progress: Called with a few words on each step of any later work.

    Raises:
        SpilloverError: The project file is missing or has a mistake. The message names the line.
    """
    return Project(load_project(Path(folder)).folder, progress)


@dataclass(frozen=True)
class Project:
    """A project's commands. It holds no file open, and every call reads spillover.yaml afresh."""

    folder: Path
    progress: Progress = silent

    @property
    def settings(self) -> ProjectFile:
        """The project file, with its defaults filled in."""
        return load_project(self.folder)

    def run(
        self,
        through: DateLike | None = None,
        replace_assignment: str | Collection[str] = (),
        stages: str | Collection[str] = (),
        instance: "dg.DagsterInstance | None" = None,
        on_done: Callable[[Done], None] | None = None,
        keep_open: bool = False,
    ) -> Run:
        """Makes all that is missing or stale, as one Dagster run in this process. Returns what was made.

        Args:
            through: The last day whose events may be used.
            replace_assignment: Experiments whose assignment and readouts are discarded, and drawn afresh.
            stages: The only stages to make, such as "interactions". By default, all.
            instance: The Dagster instance that records the run. By default, that of the project's dagster_home.
            on_done: Called as each stage finishes.
            keep_open: Leaves the warehouse open during `on_done`, which is quicker. It must then not use the project.
        """
        order = Order(as_date("through", through) or date.max, as_names(stages), as_names(replace_assignment))
        return running.run(self.settings, order, self.progress, instance, on_done, keep_open)

    def status(self) -> Status:
        """Says what is done, stale, waiting or failing, and why. It changes nothing."""
        with open_warehouse(settings := self.settings, self.progress, create=False) as engine:
            status = project_status(engine, settings, ALL_STAGES)
            return replace(status, problems=refusal_of(refuse_lost_arms, engine, settings) + status.problems)

    def experiments(self) -> list[ExperimentSummary]:
        """Each experiment's state, days and decision, as the last run left them. It reads no log."""
        with open_warehouse(settings := self.settings, self.progress, create=False) as engine:
            return overview(Freshness(engine, settings, STAGES))

    def forget(
        self,
        before: DateLike | None = None,
        confirm: Callable[[Forgetting], bool] = lambda _: True,
        *,
        users: str | int | Collection[str | int] | None = None,
    ) -> Forgetting:
        """Deletes old events, or erases people, from the project's folder for good. See docs/guides/forget.md.

        Args:
            before: The first day whose events are kept. Assignments and results stay.
            confirm: Called first with what would be deleted. Nothing is, unless it returns True.
            users: Instead of `before`, the ids of the people to erase. The next `run` redoes the live results.

        Raises:
            SpilloverError: An experiment that has not been read out to its end needs some of the days before `before`.
        """
        people = [users] if isinstance(users, str | int) else users
        return forget(self.settings, as_date("before", before), people, confirm, self.progress)

    def sources(self) -> Sources:
        """Each part of each source, such as a file, with its days, events and state. It changes nothing."""
        return sources(self.settings, self.progress)

    def keep(self, *patterns: str) -> list[str]:
        """Lets the events of the parts that match count, from the next run on. Returns the parts' names.

        Args:
            patterns: Such as "logs/2026-03-0*". If a run has stopped with a question, only its parts are meant.
        """
        return settle(self.settings, answers.keep, patterns, self.progress)

    def drop(self, *patterns: str) -> list[str]:
        """Sets aside the events of the parts that match, from the next run on. Returns the parts' names.

        Args:
            patterns: As for `keep`, which brings the events back.
        """
        return settle(self.settings, answers.drop, patterns, self.progress)

    def backup(self, path: str | Path) -> Path:
        """Writes a consistent copy of the warehouse to one file, also while a run is going, and returns its path.

        Args:
            path: The file to write. It appears whole or not at all. docs/guides/backup.md says how to restore it.

        Raises:
            SpilloverError: The warehouse is missing or damaged, or the file exists and is not an earlier backup.
        """
        return backup(self.settings, Path(path), self.progress)

    def table(self, name: str) -> "pd.DataFrame":
        """A published table, such as "readouts", as the last run left it. It does not wait for a run in progress."""
        return published_table(self.folder, name)

    def plan(
        self,
        experiment: str,
        effect: float | str = 0.05,
        power: float | str = 0.8,
        caps: Sequence[int | str] = (),
        traffics: Sequence[float | str] = (),
        days: Sequence[int] = (),
    ) -> "Planned":
        """Compares designs on the days before the experiment's start, and recommends one. It assigns nobody.

        Args:
            experiment: An experiment of the project file.
            effect: The smallest relative effect that matters, as 0.05 or "5%".
            power: The wanted chance of detecting it.
            caps: The caps on a cluster's size to try, such as 500, "1%" or "auto". Like the next two, it has defaults.
            traffics: The shares of users to try.
            days: The durations to try.
        """
        from spillover_assets.api.plan import plan, request

        return plan(self.settings, experiment, request(effect, power, caps, traffics, days), self.progress)

    def aa(
        self, experiment: str, runs: int = 1000, lift: float = 0.0, seed: int = 0, constant: bool = False
    ) -> "AATest":
        """Re-randomises the real data, and returns each method's false-positive rate and variance.

        Args:
            experiment: An experiment that has been assigned.
            runs: How many times to re-randomise.
            lift: A relative effect to plant, such as 0.05, to measure power and the recovered share instead.
            seed: Chooses the draws.
            constant: Plants the lift as the same gain for every treated user.
        """
        from spillover_assets.studies.aa import aa_test

        return aa_test(self.settings, experiment, runs, lift, seed, self.progress, constant)

    def export(
        self,
        experiment: str,
        out: str | Path,
        format: str | None = None,
        on: DateLike | None = None,
        for_spreadsheet: bool = False,
        published: bool = False,
    ) -> Export:
        """Writes an experiment's assignment for an app to serve. Returns how many users it holds.

        Args:
            experiment: An experiment that has been assigned.
            out: The file to write, or for "growthbook" the folder.
            format: "csv", "parquet" or "growthbook". By default, the file's name chooses between the first two.
            on: With a ramp, the day whose traffic is exported. By default, today.
            for_spreadsheet: Puts an apostrophe before text that a spreadsheet would run as a formula.
            published: Takes the arms from results.duckdb, with every step of a ramp, for when the warehouse is lost.
        """
        day = as_date("on", on)
        return export(self.settings, experiment, Path(out), format, day, for_spreadsheet, self.progress, published)

    def report(self, experiment: str, out: str | Path | None = None) -> Report:
        """Writes an experiment's report to `out`, or else under reports/, and returns its verdict and figures."""
        return report(self.settings, experiment, Path(out) if out else None, self.progress)

    def definitions(self, prefix: str | None = None, upstream: "Iterable[Upstream]" = ()) -> "dg.Definitions":
        """The project's assets, job, schedule and sensor, to merge with a team's own. It does no work.

        Args:
            prefix: Goes before every asset key and name. With "social", the job is `social_catch_up`.
            upstream: The team's assets that write the project's source files.
        """
        from spillover_assets.assets.definitions import project_definitions
        from spillover_assets.assets.site import Site, as_deps

        return project_definitions(Site(self.folder, prefix or "", as_deps(upstream)), self.settings)
