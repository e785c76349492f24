"""The project's calendar as Dagster partitions."""

from datetime import date

import dagster as dg

from spillover_assets.config.project import DAY, WEEK, ProjectFile


def _daily(project: ProjectFile, first: date, last: date | None) -> dg.DailyPartitionsDefinition:
    end = (last + DAY).isoformat() if last else None
    return dg.DailyPartitionsDefinition(first.isoformat(), end_date=end, timezone=project.timezone)


def project_days(project: ProjectFile) -> dg.DailyPartitionsDefinition:
    return _daily(project, project.start, project.end)


def experiment_days(project: ProjectFile, name: str) -> dg.DailyPartitionsDefinition:
    experiment = project.experiments[name]
    ends = [end for end in (experiment.end, project.end) if end and end >= experiment.start]
    return _daily(project, experiment.start, min(ends, default=None))


def snapshots(project: ProjectFile) -> dg.WeeklyPartitionsDefinition:
    """A snapshot exists from the first day of its week, since it looks back."""
    first = project.first_snapshot
    last = max(project.snapshots(until=project.end), default=first) if project.end else None
    return dg.WeeklyPartitionsDefinition(
        first.isoformat(),
        end_date=(last + WEEK).isoformat() if last else None,
        day_offset=first.isoweekday() % 7,
        timezone=project.timezone,
        end_offset=1,
    )
