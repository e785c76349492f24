"""A backfill of the Travian log's 30 days, against runs that add one day.

SPILLOVER_DATASETS=... python benchmarks/backfill.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import pandas as pd

REPEATS = 3


def run(folder: Path) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "spillover_assets", "run", "-p", folder], check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    datasets = Path(os.environ["SPILLOVER_DATASETS"])
    log = pd.read_csv(datasets / "travian.csv.gz", dtype=str)
    times = pd.to_datetime(log.timestamp, utc=True)
    days = dict(list(log.groupby(times.dt.tz_convert("America/New_York").dt.day)))
    settings = (datasets / "travian.yaml").read_text().replace("travian.csv.gz", "day-*.csv")

    def deliver(folder: Path, numbers: range) -> Path:
        folder.mkdir(exist_ok=True)
        (folder / "spillover.yaml").write_text(settings)
        for number in numbers:
            days[number].to_csv(folder / f"day-{number:02}.csv", index=False)
        return folder

    with tempfile.TemporaryDirectory() as scratch:
        daily, whole = Path(scratch, "daily"), Path(scratch, "whole")
        run(deliver(daily, range(1, 23)))
        # No snapshot falls on these days, so they are the cheapest that have readouts.
        one_day = median(run(deliver(daily, range(day, day + 1))) for day in range(23, 23 + REPEATS))
        nothing = median(run(daily) for _ in range(REPEATS))
        backfills = []
        for _ in range(REPEATS):
            backfills.append(run(deliver(whole, range(1, 31))))
            shutil.rmtree(whole)
    print(f"Nothing to do    {nothing:5.1f} s")
    print(f"One more day     {one_day:5.1f} s")
    print(f"30-day backfill  {median(backfills):5.1f} s  {median(backfills) / one_day:.1f} times one day")


if __name__ == "__main__":
    main()
