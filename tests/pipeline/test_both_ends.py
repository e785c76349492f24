"""Features that add or move messages, served through the SDK, and what the stage and the decision make of them."""

import numpy as np
import pandas as pd
import pytest

from spillover_assets import open_project
from tests.support.growth import END, START, App, acts, write_growth, write_log
from tests.support.pipeline import day, frame, run_stages
from tests.support.quick import run_up_to

pytestmark = pytest.mark.slow

MEMBERS, NEWCOMERS = np.array([f"m{n}" for n in range(1200)]), np.array([f"n{n}" for n in range(600)])
FRIENDS = MEMBERS[(np.arange(1200)[:, None] + np.random.default_rng(0).integers(1, 1200, (1200, 3))) % 1200]
SENT = {"type": "count", "behavior": "message"}
SETTINGS = {"metrics": {"sent": SENT, "received": SENT | {"role": "target"}}}


def to_friends(random, sources):
    return FRIENDS[[int(user[1:]) for user in sources], random.integers(0, 3, len(sources))]


def talk(random, days, users=MEMBERS, rate=3):
    return pd.concat([acts(random, users, n, rate, "message", lambda some: to_friends(random, some)) for n in days])


def assigned(folder, cap, **trial):
    write_growth(
        folder, talk(np.random.default_rng(1), range(1, START)), trial, clustering={"max_cluster_size": cap}, **SETTINGS
    )
    run_up_to(folder, "assignments")
    return App(folder)


def launched(folder, log):
    write_log(folder, log, "during")
    run_stages(folder)
    return frame(folder, "FROM full_rollout WHERE day = ?", day(END)).set_index("metric")


def test_messages_to_treated_newcomers_count_for_their_senders_and_both_ends_get_one_effect(tmp_path):
    """Each newcomer sends 12 messages, and if treated gets 12 more. A launch adds a third to all 1,800 users' 12."""
    app, random, days = assigned(tmp_path, 4), np.random.default_rng(2), range(START, END + 1)
    theirs = talk(random, days, NEWCOMERS)
    answers = theirs[theirs.source.map({user: app.arm(user) == "treatment" for user in NEWCOMERS})]
    answers = answers.rename(columns={"source": "target", "target": "source"})
    found = launched(tmp_path, pd.concat([talk(random, days), theirs, answers]))
    figures = found[["effect", "ci_low", "ci_high"]]
    assert figures.loc["sent"].tolist() == pytest.approx(figures.loc["received"].tolist(), rel=1e-6)
    assert found.ci_low["sent"] < 4 < found.ci_high["sent"] and found.effect["sent"] == pytest.approx(4, rel=0.2)


def test_messages_that_are_drawn_from_other_users_ship_only_with_a_reservation(tmp_path):
    app, random = assigned(tmp_path, 1, primary="received"), np.random.default_rng(2)
    log = talk(random, range(START, END + 1))
    other = pd.Series(to_friends(random, log.source))
    is_drawn = other.map({user: app.arm(user) == "treatment" for user in MEMBERS}).to_numpy()
    found = launched(tmp_path, log.assign(target=np.where(is_drawn, other, log.target)))
    assert found.at_others_cost.to_dict() == {"sent": False, "received": True}
    assert found.ci_low["received"] < 0 < found.ci_high["received"]
    report = open_project(tmp_path).report("trial")
    assert report.arms[0].decision == "ship_with_reservations"
    assert report.arms[0].reservations == ["The gain in received comes at other users' cost."]


def test_a_gain_does_not_ship_outright_until_it_is_known_not_to_be_at_others_cost(tmp_path):
    app, random, days = assigned(tmp_path, 4, primary="sent"), np.random.default_rng(2), range(START, END + 1)
    treated = MEMBERS[[app.arm(user) == "treatment" for user in MEMBERS]]
    write_log(tmp_path, pd.concat([talk(random, days), talk(random, days, treated, rate=1)]), "during")
    run_up_to(tmp_path, "readouts", "interference")
    pending = "Whether the gain in sent comes at other users' cost has yet to be worked out."
    assert open_project(tmp_path).report("trial").arms[0].reservations == [pending]
    run_stages(tmp_path)
    recorded = frame(tmp_path, "SELECT decision, finished FROM decisions ORDER BY recorded_at")
    assert recorded.values.tolist() == [["ship_with_reservations", False], ["ship", True]]
