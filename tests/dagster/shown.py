"""The project that the tests of Dagster share, and what a person does to it in the UI."""

import dagster as dg

from tests.support.pipeline import day, experiment, log_path

SETTINGS = {
    "users": "users.csv",
    "end": day(7),
    "graph": {"window_days": 3},
    "experiments": {"trial": experiment(start=day(4), end=day(7), buckets=20)},
    "clustering": {"max_cluster_size": 4},
}
"""One snapshot, of day 4, and four days of readouts."""

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def catch_up(project, instance, **options):
    return project.definitions().resolve_job_def("catch_up").execute_in_process(_QUIET, instance, **options)


def materialize(project, instance, *keys, days=None, tags=None):
    """Runs some assets, named as "trial/readouts", for the first through the last of `days`, as a backfill does."""
    ends = zip(("start", "end"), days, strict=True) if days else ()
    tags = {f"dagster/asset_partition_range_{end}": str(day(number)) for end, number in ends} | (tags or {})
    defs, selection = project.definitions(), list(map(dg.AssetKey.from_user_string, keys))
    return dg.materialize(defs.assets, _QUIET, instance, defs.resources, tags=tags, selection=selection)


def add_event(project, number):
    with log_path(project.folder, number).open("a") as file:
        file.write(f"u1,u2,share,{day(number)} 12:00:00,\n")


def behind(project):
    """The assets that have work to do according to `spillover status`."""
    states = (state for state in project.status().states if state.state in ("missing", "stale", "failing"))
    return {"/".join(filter(None, [state.experiment, state.stage])) for state in states}
