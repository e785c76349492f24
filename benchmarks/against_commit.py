"""This checkout's time over an earlier commit's, on the project of `scale.py`. The two take turns, and medians count.

python -m benchmarks.against_commit COMMIT [--events 10000000] [--repeats 3]
"""

import argparse
import os
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.scale import DAYS, forget_runs, measure, write_log

CHECKOUT = Path(__file__).parents[1]


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, capture_output=True, check=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        yield Path(folder)


def times(package: Path, folder: Path) -> dict[str, float]:
    os.environ["PYTHONPATH"] = str(package)
    last, held = folder / "logs" / f"{DAYS - 1}.parquet", folder / "held.parquet"
    forget_runs(folder)
    last.rename(held)
    found = {"backfill": measure(folder, "-m", "spillover_assets", "run")[0]}
    held.rename(last)
    return found | {case: measure(folder, "-m", "spillover_assets", "run")[0] for case in ("one day", "nothing to do")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    seconds = defaultdict(list)
    with checked_out(arguments.commit) as earlier, TemporaryDirectory() as folder:
        write_log(Path(folder), arguments.events, text_ids=True)
        for turn in range(arguments.repeats + 1):
            for package in earlier, CHECKOUT:
                for case, taken in times(package, Path(folder)).items():
                    seconds[case, package] += [taken] if turn else []  # the first turn compiles the kernels
    for case in dict.fromkeys(case for case, _ in seconds):
        then, now = (median(seconds[case, package]) for package in (earlier, CHECKOUT))
        print(f"{case:14} {then:6.1f} s at {arguments.commit}, {now:6.1f} s now: {now / then:.2f} times")


if __name__ == "__main__":
    main()
