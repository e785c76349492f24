"""The decisions on clean logs with a large planted gain, under automatic designs, from several starts.

SPILLOVER_DATASETS=DIR python -m benchmarks.verdicts.clean [DRAWS A START] [LOG ...]

Treated users send every message twice, the second at another time of its day. In every other draw, half of that gain is
instead spread over all treated users alike, which also makes inactive ones active.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.verdicts.logs import LOGS, Period, periods, run
from spillover_assets import open_project


def planted(log: pd.DataFrame, treated: pd.Series, wakes: bool, rng: np.random.Generator) -> pd.DataFrame:
    more = log[log["source"].isin(treated)]
    more = more.assign(time=more["time"].dt.floor("D") + pd.to_timedelta(rng.integers(0, 86_400, len(more)), unit="s"))
    if wakes:
        more["source"] = more["source"].mask(rng.random(len(more)) < 0.5, rng.choice(treated, len(more)))
    return pd.concat([log, more], ignore_index=True)


def decide(period: Period, draw: int) -> tuple[str, list[str]]:
    """Returns the decision, and the checks that bore on it."""
    with tempfile.TemporaryDirectory() as name:
        folder = period.write_project(Path(name), {"winsorize": "99%"}, seed=f"draw{draw}")
        run(folder)
        project = open_project(folder)
        treated = project.table("assignments").query("arm == 'treatment'")["user_id"].sort_values()
        log = planted(period.events(period.start, period.end), treated, draw % 2 == 1, np.random.default_rng(draw))
        log.to_parquet(folder / "logs" / "during.parquet")
        run(folder)
        failed = project.table("checks").query("consequence != 'unchanged'")
        for message in failed["message"]:
            print(f"  {period.name}, {period.start}, draw {draw}: {message}", file=sys.stderr)
        return project.table("decisions").sort_values("recorded_at")["decision"].iloc[-1], list(failed["check"])


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 8
    for log in sys.argv[2:] or LOGS:
        found = [decide(period, draw) for period in periods(log) for draw in range(draws)]
        decisions, checks = Counter(each for each, _ in found), Counter(one for _, each in found for one in each)
        print(f"{log}: {dict(decisions.most_common())} of {len(found)}. Failed checks: {dict(checks)}", flush=True)
