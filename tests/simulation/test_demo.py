import json
from datetime import date, timedelta

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

from spillover_assets.stages.chain import load_project
from spillover_assets.studies.demo.history import SHARE, make_history
from spillover_assets.studies.demo.project import END, LAUNCH, start_demo
from spillover_assets.studies.demo.society import make_society
from tests.support.pipeline import frame, rows
from tests.support.sdks import in_python


def read_log(folder):
    """Both sources' events, in order."""
    watching = pd.read_parquet(folder / "synthetic_watching").rename(
        columns={"user_id": "sender", "started": "created_at"}
    )
    log = pd.concat([pd.read_parquet(folder / "synthetic_interactions"), watching.assign(kind="watch")])
    return log.sort_values("created_at", kind="stable", ignore_index=True).assign(day=lambda x: x["created_at"].dt.date)


def assert_serves_what_the_sdk_does(spillover, folder):
    """The app looks members up in the export, and hands each invitee their inviter's cluster."""
    out, log = folder.parent / "export", read_log(folder)
    assert spillover("export", "share_panel", "-p", folder, "--format", "growthbook", "--out", out).code == 0
    exported = pd.read_csv(out / "units.csv", index_col="user_id")["cluster_id"]
    clusters = exported[pd.read_csv(folder / "synthetic_users.csv")["user_id"]].to_dict()
    for signup in log.query("kind == 'signup' and day >= @LAUNCH").itertuples():
        clusters[signup.sender] = clusters.get(signup.receiver, signup.sender)
    assert clusters == exported.to_dict()
    users = [{"id": user, "cluster_id": cluster} for user, cluster in clusters.items()]
    features = json.loads((out / "features.json").read_text())
    served = dict(zip(clusters, in_python(features, "share_panel", users), strict=True))
    assert served == dict(
        rows(folder, "SELECT user_id, arm FROM assignments UNION ALL SELECT user_id, arm FROM newcomers")
    )

    again = start_demo(folder.parent / "served", 2000, 0)
    again.write_experiment(np.array([served.get(user) == "treatment" for user in again.user_ids.to_pylist()]))
    assert read_log(again.folder).equals(log)


@pytest.mark.slow
def test_the_demo_sets_estimates_beside_the_truth_and_does_only_the_work_that_is_left(spillover, tmp_path):
    folder = tmp_path / "my demo"
    first = spillover("demo", folder, "--users", 2000, "--json")
    assert (first.code, first.err) == (0, "")
    printed = json.loads(first.out)
    found = {row["metric"]: row for row in printed["metrics"]}
    assert list(found) == list(load_project(folder).metrics)
    for row in found.values():
        assert abs(row["full_rollout_effect"] - row["true_effect"]) < 4 * row["full_rollout_std_error"]
        assert row["full_rollout_relative_ci_low"] == row["launch"]["relative_ci_low"]
        assert row["assumption"] == row["launch"]["assumption"] != row["two_design_line"]["assumption"]
    stored = rows(folder, "SELECT metric, effect FROM full_rollout QUALIFY day = max(day) OVER ()")
    assert {metric: row["full_rollout_effect"] for metric, row in found.items()} == dict(stored)
    assert rows(folder, "SELECT max_cluster_size FROM design_choices WHERE chosen") == [(printed["max_cluster_size"],)]
    assert matplotlib.image.imread(printed["plot"]).std() > 0.01
    counts = "SELECT (SELECT count(*) FROM assignments) + count(*), count(*) FROM newcomers"
    assert rows(folder, counts) == [(printed["users"], printed["newcomers"])]
    assert_serves_what_the_sdk_does(spillover, folder)

    shares, weeks = found["share_count"], sorted((folder / "synthetic_interactions").iterdir())
    arms = frame(folder, "SELECT user_id, design, arm FROM assignments").set_index("user_id")
    sent = pd.concat(map(pd.read_parquet, weeks[-2:])).query("kind == 'share' and sender != receiver")
    everyone = pd.concat([arms, frame(folder, "SELECT user_id, design, arm FROM newcomers").set_index("user_id")])
    sent = sent.join(everyone, on="sender").assign(reached=lambda s: s["receiver"].map(everyone["arm"]) == "treatment")
    reached = sent.groupby(["design", "arm"])["reached"].mean().unstack()
    contrast = reached["treatment"] - reached["control"]
    assert shares["cluster_exposure_contrast"] == pytest.approx(contrast["cluster"])
    assert shares["user_exposure_contrast"] == pytest.approx(contrast["user"])
    line = np.polyfit(contrast[["user", "cluster"]], [shares["user_effect"], shares["cluster_effect"]], 1)
    assert shares["two_design_line"]["effect"] == pytest.approx(np.polyval(line, 1))

    runs = set((folder / "dagster_home" / "history" / "runs").glob("*.db"))
    again = spillover("demo", folder, "--users", 2000)
    assert runs and set((folder / "dagster_home" / "history" / "runs").glob("*.db")) == runs
    for phrase in "SYNTHETIC", "draw", "By user", "By cluster", "Truth", f"{shares['launch']['relative_effect']:+.1%}":
        assert phrase in again.out

    (folder / "warehouse.duckdb").unlink()
    assert spillover("demo", folder, "--users", 2000).out == again.out
    drawn = frame(folder, "SELECT user_id, design, arm FROM assignments").set_index("user_id")
    assert drawn.sort_index().equals(arms.sort_index())


@pytest.fixture(scope="module")
def worlds(tmp_path_factory):
    """The demo, and its logs where nobody, every other user and everyone has the panel."""
    demo, logs = start_demo(tmp_path_factory.mktemp("demo"), 2000, 0), []
    for treated in np.zeros(2000, bool), np.arange(2000) % 2 == 0, np.ones(2000, bool):
        demo.write_experiment(treated)
        logs.append(read_log(demo.folder))
    return demo, logs


def test_nobody_is_listed_or_logged_before_they_sign_up(worlds):
    demo, logs = worlds
    listed = set(pd.read_csv(demo.folder / "synthetic_users.csv")["user_id"])
    for log in logs:
        signups = log.query("kind == 'signup'").set_index("sender")
        assert (signups.index.isin(listed) == (signups["day"] < LAUNCH)).all()
        for end in log["sender"], log["receiver"].dropna():
            assert (end.isin(listed) | end.isin(signups.index)).all()
            assert not (log["created_at"][end.index] < signups["created_at"].reindex(end).set_axis(end.index)).any()


def test_the_product_grows_by_chains_of_invitations_and_has_group_chats(worlds):
    log = worlds[1][1].query("day >= @LAUNCH")
    signups, chats = log.query("kind == 'signup'"), log.query("kind == 'chat'")
    assert 0.1 < log["sender"].isin(signups["sender"]).mean() < 0.3
    assert 0.05 < signups["receiver"].isna().mean() < 0.2
    assert signups["receiver"].isin(signups["sender"]).sum() > 20
    assert chats["receiver"].isna().all() and chats.index.equals(log.dropna(subset="room").index)
    assert chats.groupby("room")["sender"].nunique().median() > 3


def test_a_chain_of_shares_ends_at_someone_who_has_not_signed_up(worlds):
    demo = worlds[0]
    events = pd.DataFrame(vars(demo.growth.history_under(demo.history, np.arange(2000) % 2 == 0)))
    began = pd.DataFrame(vars(demo.history)).query("chain >= 0").groupby("chain")["day"].min()
    prompted = events[events["day"] > events["chain"].map(began)]
    prompts = events.query("behavior == @SHARE").assign(day=lambda x: x["day"] + 1, source=lambda x: x["target"])
    assert len(prompted.merge(prompts, on=["chain", "day", "source"])) == len(prompted) > 1000


def test_the_truth_is_what_the_logs_total_with_and_without_the_panel_for_each_user_of_the_experiment(worlds):
    demo, logs = worlds
    members, week = pd.read_csv(demo.folder / "synthetic_users.csv")["user_id"], END - timedelta(6)
    nobody, tested, everyone = (log.query("day >= @LAUNCH") for log in logs)
    signed_up = tested.query("kind == 'signup'")["day"]
    users, with_a_week = len(members) + len(signed_up), len(members) + (signed_up <= week).sum()

    def levels(log):
        shares, signups = log.query("kind == 'share'"), log.query("kind == 'signup'")
        recent = log[(log["day"] >= week) & ~log["sender"].isin(signups["sender"][signups["day"] > week])]
        brought = set(members)
        for signup in signups.itertuples():
            brought.update([signup.sender] * (signup.receiver in brought))
        return pd.Series({
            "share_count": len(shares) / users,
            "share_penetration": shares["sender"].nunique() / users,
            "message_penetration": log.query("kind in ('share', 'message')")["sender"].nunique() / users,
            "watch_time": log["seconds"].sum() / users,
            "shares_per_message": len(shares) / (log["kind"] == "message").sum(),
            "retention_7d": recent["sender"].nunique() / with_a_week,
            "shares_received": len(shares) / users,
            "friends_reached": shares.query("sender != receiver").groupby(["sender", "receiver"]).ngroups / users,
            "active_days_7d": recent.groupby(["sender", "day"]).ngroups / with_a_week,
            "signups_brought": len(brought) / len(members) - 1,
        })  # fmt: skip

    truth, without, with_panel = demo.truth(np.arange(2000) % 2 == 0), levels(nobody), levels(everyone)
    assert {name: each.effect for name, each in truth.items()} == pytest.approx(dict(with_panel - without))
    assert {name: each.relative_effect for name, each in truth.items()} == pytest.approx(dict(with_panel / without - 1))


@pytest.mark.parametrize("seed", range(3))
def test_a_second_circle_takes_its_share_of_the_friendships_out_of_the_community(seed):
    def at_home(share):
        society = make_society(5000, np.random.default_rng(seed), share)
        users = np.repeat(np.arange(5000), np.diff(society.first_friend))
        assert (users != society.friends).all()
        return (society.community[users] == society.community[society.friends]).mean()

    assert (at_home(0), at_home(0.2)) == pytest.approx((0.85, 0.85 * 0.8), abs=0.02)


def test_the_demo_lies_in_the_past_and_has_an_end(tmp_path):
    start_demo(tmp_path, 1000, 0)
    assert load_project(tmp_path).end < date.today()


@pytest.mark.parametrize("name", ["spillover.yaml", "notes.txt"])
def test_the_demo_leaves_a_users_own_folder_alone(spillover, tmp_path, name):
    (tmp_path / name).write_text("mine")
    for target in tmp_path, tmp_path / name:
        outcome = spillover("demo", target)
        assert outcome.code == 1
        assert "Nothing was changed" in outcome.err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize("spreads", [True, False])
def test_the_panel_moves_users_who_lack_it_only_if_it_spreads(spreads):
    random = np.random.default_rng(0)
    history = make_history(make_society(1000, random), 10, 3, random, spreads=spreads)
    treated = np.arange(1000) % 2 == 0

    def shares_of_the_untreated(events):
        return ((events.behavior == SHARE) & ~treated[events.source]).sum()

    extra = shares_of_the_untreated(history.under(treated)) - shares_of_the_untreated(history.under(treated & False))
    assert (extra > 0) == spreads
