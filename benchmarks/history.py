"""A long, thin log: from `init` to readouts against the release of format 1, and a run with nothing to do.

python -m benchmarks.history [--years 6] [--events 200000] [--daily-files]
"""

import argparse
import os
from datetime import date, timedelta
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import pandas as pd
import yaml

from benchmarks.against_commit import CHECKOUT, checked_out
from benchmarks.scale import measure

RELEASE, LAST_DAY, EXPERIMENT_DAYS, REPEATS = "6ba9d52", date(2026, 3, 1), 14, 5


def write_log(folder: Path, days: int, events: int, daily_files: bool) -> None:
    """A forum: members of uneven activity stay about a year, and mostly answer others of their board."""
    random, first = np.random.default_rng(0), LAST_DAY - timedelta(days - 1)
    members = 3 * (days + 365)
    joined, activity = np.sort(random.uniform(-365, days, members)), random.lognormal(0, 1, members)
    left, frames = joined + random.exponential(365, members), []
    for day, rows in enumerate(random.multinomial(events, np.full(days, 1 / days))):
        present = np.flatnonzero((joined <= day) & (day < left))
        present = present[np.argsort(present % 40, kind="stable")]
        place = random.choice(len(present), rows, p=activity[present] / activity[present].sum())
        other = np.where(random.random(rows) < 0.8, place + random.integers(1, 6, rows), random.integers(0, 9999, rows))
        columns = {
            "source": present[place] + 1,
            "target": present[other % len(present)] + 1,
            "behavior": random.choice(["answer", "comment"], rows),
            "time": pd.Timestamp(first + timedelta(day)) + pd.to_timedelta(random.integers(0, 86_400, rows), "s"),
        }
        frames.append(pd.DataFrame(columns))
    (folder / "logs").mkdir(parents=True)
    for number, frame in enumerate(frames if daily_files else [pd.concat(frames)]):
        frame.to_csv(folder / "logs" / f"{number:04}.csv", index=False)


def from_init(package: Path, folder: Path, days: int, events: int, daily_files: bool) -> float:
    """Seconds for `init` and `run`, with the settings that `init` wrote and one experiment on the last days."""
    os.environ["PYTHONPATH"] = str(package)
    write_log(folder, days, events, daily_files)
    seconds = measure(folder, "-m", "spillover_assets", "init", "--from", "logs")[0]
    settings = yaml.safe_load((folder / "spillover.yaml").read_text())
    settings |= {"start": LAST_DAY - timedelta(days - 1), "end": LAST_DAY}
    settings["graph"]["window_days"] = min(settings["graph"]["window_days"], days - EXPERIMENT_DAYS)
    settings["experiments"] = {"trial": {"start": LAST_DAY - timedelta(EXPERIMENT_DAYS - 1)}}
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings))
    seconds += measure(folder, "-m", "spillover_assets", "run")[0]
    with duckdb.connect(folder / "results.duckdb", read_only=True) as results:
        made = results.execute("SELECT (SELECT stored FROM row_accounting), (SELECT max(day) FROM readouts)").fetchone()
    assert made == (events, LAST_DAY), made
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=6)
    parser.add_argument("--events", type=int, default=200_000)
    parser.add_argument("--daily-files", action="store_true", help="a file for each day, instead of one for all")
    arguments = parser.parse_args()
    days = round(365.25 * arguments.years)
    long, month = ((n, arguments.events * n // days, arguments.daily_files) for n in (days, 30))
    with checked_out(RELEASE) as release, TemporaryDirectory() as scratch:
        folders = {name: Path(scratch, name) for name in ("warm", "then", "month", "now")}
        from_init(release, folders["warm"], *month)  # each first compiles its kernels on a month
        then = from_init(release, folders["then"], *long)
        from_init(CHECKOUT, folders["month"], *month)
        now = from_init(CHECKOUT, folders["now"], *long)
        turns = [
            [measure(folders[name], "-m", "spillover_assets", "run")[0] for name in ("month", "now")]
            for _ in range(REPEATS)
        ]
    short, whole = map(median, zip(*turns, strict=True))
    print(f"From init to readouts  {then:6.1f} s at {RELEASE}, {now:6.1f} s now: {now / then:.2f} times")
    print(f"Nothing to do          {short:6.2f} s on a month, {whole:6.2f} s on all: {whole / short:.2f} times")


if __name__ == "__main__":
    main()
