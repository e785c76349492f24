"""A stand-in for your product in docs/start/tutorial.md. It writes SYNTHETIC logs, a file for each day.

python toy_product.py FOLDER                  the three weeks before the experiment
python toy_product.py FOLDER ARMS.csv         the experiment's week, with a share panel for the users in treatment
python toy_product.py FOLDER ARMS.csv DATE    only that week's days through DATE that have no file yet
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from spillover_assets.studies.demo.history import BEHAVIORS, NOBODY, make_history
from spillover_assets.studies.demo.society import make_society

USERS, DAYS_BEFORE, DAYS = 3000, 21, 28
START = pd.Timestamp("2026-03-02")


def write_logs(folder: str, arms_file: str | None = None, through: str | None = None) -> None:
    random = np.random.default_rng(0)
    history = make_history(make_society(USERS, random), DAYS, DAYS_BEFORE, random)
    ids = np.array([f"u{number}" for number in range(USERS)])
    treated = pd.read_csv(arms_file).query("arm == 'treatment'")["user_id"] if arms_file else []
    history = history.under(pd.Index(ids).isin(treated))
    Path(folder).mkdir(parents=True, exist_ok=True)
    for day in range(DAYS_BEFORE, DAYS) if arms_file else range(DAYS_BEFORE):
        events, midnight = history.where(history.day == day), START + pd.Timedelta(days=day)
        path = Path(folder) / f"{midnight.date()}.csv"
        if through and (path.exists() or midnight > pd.Timestamp(through)):
            continue
        columns = {
            "sender": ids[events.source],
            "receiver": np.where(events.target == NOBODY, "", ids[events.target]),
            "kind": np.array(BEHAVIORS)[events.behavior],
            "created_at": midnight + pd.to_timedelta(events.second, unit="s"),
        }
        pd.DataFrame(columns).to_csv(path, index=False)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3, 4):
        sys.exit(__doc__)
    write_logs(*sys.argv[1:])
