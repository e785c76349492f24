"""Ways to spare a test the parts of a run that it does not look at."""

from spillover_assets.report.stage import ALL_STAGES
from tests.support.pipeline import run_stages, small_log, write_settings


def one_file_project(folder, log=None, **changes):
    """Makes `small_project` with its whole log in one file. Reading a file for each day takes a third of its run."""
    write_settings(folder, **changes)
    (folder / "logs").mkdir(exist_ok=True)
    (small_log() if log is None else log).drop(columns="day").to_csv(folder / "logs" / "all.csv", index=False)
    return folder


def run_up_to(folder, *names, through=None):
    """Runs the named stages and all that they need, and returns the partitions made."""
    needed = set(names)
    for stage in reversed(ALL_STAGES):
        if stage.name in needed:
            needed.update(item.stage.name for item in stage.inputs)
    return run_stages(folder, through, sorted(needed))
