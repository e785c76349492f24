"""SQL for the rows that belong to no day, and for the days that they may really be of."""

from datetime import date

from spillover_assets.config.project import DAY, ProjectFile


def has_no_day(project: ProjectFile) -> str:
    """A condition on `day`: it could not be read, or it is what a broken clock gives, such as 1970 or 2099."""
    earliest, latest = min(date(1971, 1, 1), project.start), project.today() + 365 * DAY
    return f"(day IS NULL OR day NOT BETWEEN DATE '{earliest}' AND DATE '{latest}')"


def file_spans(project: ProjectFile) -> str:
    """A relation with the `first` and `last` day of each file that has such rows, and their `rows` and `digest`.

    Both days are NULL if none of the file's rows has a day.
    """
    undated = has_no_day(project)
    return f"""(
        SELECT source_key, file, sum(rows) FILTER {undated} AS rows, sum(digest) FILTER {undated} AS digest,
            min(day) FILTER (NOT {undated}) AS first, max(day) FILTER (NOT {undated}) AS last
        FROM bookkeeping.file_days GROUP BY source_key, file HAVING bool_or{undated}
    )"""


def rejected_by_day(project: ProjectFile) -> str:
    """`rejected_rows` with the `first_day` and `last_day` that each may be of: its own, or else its file's."""
    return f"""(
        SELECT rejected_rows.*, CASE WHEN {has_no_day(project)} THEN first ELSE greatest(day, first) END AS first_day,
            CASE WHEN {has_no_day(project)} THEN last ELSE greatest(day, first) END AS last_day
        FROM rejected_rows LEFT JOIN {file_spans(project)} USING (source_key, file)
    )"""
