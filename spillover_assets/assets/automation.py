"""The schedule that runs `catch_up` every morning, and the sensor that shows what it has to do."""

from contextlib import ExitStack

import dagster as dg

from spillover_assets.assets import checks
from spillover_assets.assets.catch_up import THROUGH_TAG
from spillover_assets.assets.leases import fail_dead_runs
from spillover_assets.assets.site import Site
from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.project import DAY, WEEK, ProjectFile
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.status import refusal_of
from spillover_assets.pipeline.work import RUN_LOCK
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.sources.places.folder import file_stamp
from spillover_assets.stages.assignments.served import refuse_lost_arms
from spillover_assets.stages.chain import load_project
from spillover_assets.store.source_files import SourceFile, local_files, source_files
from spillover_assets.store.survey import surveyed, unsurveyed
from spillover_assets.warehouse.connection import WAITING, open_warehouse, queued, warehouse_path
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.published import RESULTS

_MOST_BYTES_TO_SURVEY = 50_000_000
"""A sensor has a minute to answer. Beyond this many bytes of new files, or on Spark, it only names them."""


def daily_schedule(site: Site, project: ProjectFile, job: dg.JobDefinition) -> dg.ScheduleDefinition:
    hour, minute = map(int, project.daily_run_at.split(":"))
    live = project.end is None or project.today() <= project.end + WEEK
    does = "Carries yesterday, and any day that was missed or has changed, through to every experiment's readouts."
    why_off = (
        f"It is off because the project ended on {project.end}, over a week ago. For new days, move or remove "
        f"`end` in {FILE_NAME} and reload the definitions. For late files, launch the job {job.name}."
    )

    @dg.schedule(
        name=site.name("daily"),
        description=does if live else f"{why_off} {does}",
        job=job,
        cron_schedule=f"{minute} {hour} * * *",
        execution_timezone=project.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING if live else dg.DefaultScheduleStatus.STOPPED,
    )
    def daily(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        through = context.scheduled_execution_time.date() - DAY
        if through < project.start:
            return dg.SkipReason(f"The project starts on {project.start}.")
        return dg.RunRequest(tags={THROUGH_TAG: through.isoformat()})

    return daily


def watching_sensor(site: Site, defined: ProjectFile) -> dg.SensorDefinition:
    """Returns the sensor. `defined` is the project file as the definitions were built from."""

    @dg.sensor(
        name=site.name("work_to_do"),
        minimum_interval_seconds=15,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Evaluates every check again when a file changes, and fails dead runs. It starts no run.",
    )
    def work_to_do(context: dg.SensorEvaluationContext) -> dg.SensorResult | dg.SkipReason:
        fail_dead_runs(context.instance, site.folder)
        try:
            project = load_project(site.folder)
        except SpilloverError as error:
            failed = checks.news(context.instance, checks.unloadable(site, defined, error))
            return dg.SensorResult(asset_events=list(failed), cursor=digest(str(error)))
        files: list[SourceFile] = []
        problems = []
        try:
            files = source_files(project, ask=False)  # a server is not polled every few seconds
        except SpilloverError as error:
            problems = [str(error)]
        state = digest(_stamps(project), [file.part.stamp + file.label for file in files], problems)
        if state == context.cursor:
            return dg.SkipReason("No file has changed.")
        try:
            with queued(site.folder / RUN_LOCK, _give_way), open_warehouse(project, _give_way, create=False) as engine:
                found = _evaluations(site, engine, project, files)
        except _Busy:
            return dg.SkipReason("A run is using the warehouse.")
        except SpilloverError as error:  # the warehouse cannot be opened, so the next tick tries again
            found, state = checks.unloadable(site, defined, error), digest(str(error))
        return dg.SensorResult(asset_events=list(checks.news(context.instance, found)), cursor=state)

    return work_to_do


def _evaluations(site: Site, engine: Engine, project: ProjectFile, files: list[SourceFile]) -> checks.Evaluations:
    """Evaluates every check, after a survey of the new files unless that would take too long."""
    new = unsurveyed(engine, files)
    problems, unread = refusal_of(refuse_lost_arms, engine, project), []
    with ExitStack() as survey:
        if sum(file.part.size for file in new) > _MOST_BYTES_TO_SURVEY * (project.engine == "duckdb"):
            unread = [f"These files are new or changed, and not yet read: {first_few([file.label for file in new])}."]
        else:
            problems += survey.enter_context(surveyed(engine, project, ask=False))[1]
        freshness = Freshness(engine, project, ALL_STAGES)
        return checks.evaluations(site, freshness) + checks.up_to_date(site, freshness, (), problems, unread)


class _Busy(SpilloverError):
    pass


def _give_way(progress: str) -> None:
    if progress == WAITING:
        raise _Busy


def _stamps(project: ProjectFile) -> list[object]:
    """Returns the date and the stamps of the settings, tables and outputs: all but logs that can change what is due."""
    paths = [project.folder / FILE_NAME, project.folder / RESULTS, warehouse_path(project)]
    paths += local_files(project, project.table_files)
    paths += sorted((project.folder / "reports").glob("*.html"))
    return [project.today(), *(file_stamp(path) for path in paths if path.exists())]
