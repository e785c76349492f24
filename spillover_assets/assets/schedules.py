"""The daily schedule.

A Dagster job cannot span partition definitions, and late files make past partitions stale. So a tick runs what
`spillover run` does: it finds what is due, and starts a run for each step.
"""

from datetime import date

import dagster as dg

from spillover_assets.assets.graph import project_assets
from spillover_assets.assets.runner import Done, catch_up
from spillover_assets.config.project import DAY, WEEK, ProjectFile
from spillover_assets.errors import SpilloverError

THROUGH_TAG = "spillover/through"


def daily_schedule(project: ProjectFile) -> dg.ScheduleDefinition:
    @dg.op
    def materialise_what_is_due(context: dg.OpExecutionContext) -> None:
        def log(done: Done) -> None:
            context.log.info(f"Made {done.step}.")
            for warning in done.warnings:
                context.log.warning(warning)

        tag = context.run.tags.get(THROUGH_TAG)
        try:
            outcome = catch_up(project, date.fromisoformat(tag) if tag else None, done=log, instance=context.instance)
        except SpilloverError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        for reason in outcome.notices:
            context.log.warning(reason)

    @dg.job(name="catch_up")
    def job() -> None:
        """Materialises every partition that is missing or stale, from events to reports."""
        materialise_what_is_due()

    hour, minute = map(int, project.daily_run_at.split(":"))
    live = project.end is None or project.today() <= project.end + WEEK

    @dg.schedule(
        job=job,
        cron_schedule=f"{minute} {hour} * * *",
        execution_timezone=project.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING if live else dg.DefaultScheduleStatus.STOPPED,
    )
    def daily(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Carries yesterday, and any day that was missed or has changed, through to every experiment's readouts."""
        through = context.scheduled_execution_time.date() - DAY
        if through < project.start:
            return dg.SkipReason(f"The project starts on {project.start}.")
        return dg.RunRequest(tags={THROUGH_TAG: through.isoformat()})

    return daily


def project_definitions(project: ProjectFile) -> dg.Definitions:
    schedule = daily_schedule(project)
    return dg.Definitions(
        assets=project_assets(project), jobs=[schedule.job], schedules=[schedule], executor=dg.in_process_executor
    )
