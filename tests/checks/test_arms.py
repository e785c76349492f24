"""Wrong arms, users who are missing from one arm, and spillover between the arms."""

import numpy as np
import pandas as pd
import pytest

from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.chain import load_project
from spillover_assets.stages.checks.weighing import Scales
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import day
from tests.support.trial import END, START, decided, published, trial_log, write_trial

NULL, GAIN = trial_log(), trial_log(lift=0.3)


@pytest.mark.parametrize(
    ("wrong", "expected"),
    [(0, "ship"), (0.05, "ship_with_reservations"), (0.5, "invalid"), (1, "invalid")],
)
def test_wrong_arms_are_invalid_once_they_take_much_of_the_effect(tmp_path, wrong, expected):
    shown = GAIN[GAIN["number"] >= START].drop_duplicates("source")
    served = shown["treated"] != (shown["user"] < 400 * wrong)
    log = pd.concat([GAIN, shown.assign(behavior="shown", country=np.where(served, "treatment", "control"))])
    found = decided(tmp_path, log.reset_index(), trigger={"behavior": "shown", "arm_property": "country"})
    assert found == (expected, {"served_arm": expected} if wrong else {})


@pytest.mark.parametrize("treated", [True, False])
def test_users_who_are_missing_from_one_arm_make_no_decision(tmp_path, treated):
    missing = (NULL["number"] >= START) & (NULL["treated"] == treated) & (NULL["user"] % 11 == 0)
    assert decided(tmp_path, NULL[~missing]) == ("invalid", {"users_seen": "invalid"})


def test_a_suspected_loss_that_could_only_understate_a_win_does_not_question_it(tmp_path):
    assert decided(tmp_path, GAIN) == ("ship", {})
    project = load_project(tmp_path)
    with open_warehouse(project) as engine:
        scales = Scales(engine, Scope(project, "trial", (day(END),)))
    lost = {"metric": "shares", "numerator": 700, "denominator": 0}  # about the whole gain: 200 users, 3.6 shares each
    found = {arm: scales.explains([lost | {"arm": arm}]).consequence for arm in ("control", "treatment")}
    assert found == {"control": "invalid", "treatment": "unchanged"}


def test_a_feature_that_brings_users_back_ships(tmp_path):
    assert decided(tmp_path, trial_log(lift=2, rate=0.3))[0] == "ship"


def test_an_assignment_whose_ids_the_logs_never_show_is_invalid(tmp_path):
    arms = pd.read_csv(write_trial(tmp_path, GAIN) / "arms.csv")
    arms.assign(user_id=arms["user_id"] + "@").replace("@", "xy", regex=True).to_csv(tmp_path / "arms.csv", index=False)
    decision, failed = decided(tmp_path)
    assert (decision, failed["ids_matched"]) == ("invalid", "invalid")


def test_the_verdict_says_how_much_spillover_the_readout_hides(tmp_path):
    crossing = GAIN.index % 5 == 0  # a fifth of all shares go to the other arm, which hides 40% of any spillover
    log = GAIN.assign(target=GAIN["target"].mask(crossing, "u" + ((GAIN["user"] + 5) % 400).astype(str)))
    assert decided(tmp_path, log, "report") == ("ship", {})
    [(message,)] = published(tmp_path, """SELECT message FROM checks WHERE "check" = 'observed_wgsr'""")
    assert "is 0.80" in message or "is 0.79" in message
    page = (tmp_path / "reports" / "trial.html").read_text(encoding="utf-8")
    assert "The test misses about 40% of any spillover" in page
