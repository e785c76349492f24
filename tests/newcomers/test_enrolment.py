"""Who gets an arm as a newcomer, who recruited them, and that neither changes afterwards."""

import json
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets import SpilloverError, open_project
from spillover_assets.assignment.recruiters import Link, recruiters
from tests.support.growth import COLUMNS, END, START, App, events, member_log, newcomers, write_growth, write_log
from tests.support.pipeline import day, frame, rows, run_stages
from tests.support.quick import run_up_to
from tests.support.searching import found_in

MEMBERS = member_log(40)
INHERIT = {"newcomers": "inherit"}


def enrolled(folder, extra, trial=INHERIT, **settings):
    run_up_to(
        write_growth(folder, pd.concat([MEMBERS, extra]), trial, **{"recruiting": "signup"} | settings), "newcomers"
    )
    return newcomers(folder)


def cluster_of(folder, member):
    return rows(folder, "SELECT cluster_id FROM populations WHERE user_id = ?", member)[0][0]


def test_cycles_two_recruiters_long_chains_and_late_sign_ups_have_their_stated_outcomes(tmp_path):
    at_once = [(f"deep{n + 1:03}", f"deep{n:03}" if n else "m20", "signup", 9, 1) for n in range(300)]
    found = enrolled(
        tmp_path,
        events(
            *[("twice", "m4", "signup", 8, 1), ("twice", "m8", "signup", 8, 2)],
            *[("tied", "m8", "signup", 8, 3), ("m12", "tied", "signup", 8, 3)],
            *[("a", "b", "signup", 8, 4), ("b", "c", "signup", 8, 5), ("c", "a", "signup", 8, 6)],
            *[("organic", None, "post", 8, 1), ("guest", "organic", "signup", 9, 2)],
            *[("m0", "asked", "message", 8, 1), ("asked", "m0", "signup", 10, 1), ("m0", "silent", "message", 8, 1)],
            *[("early", None, "post", 8, 1), ("early", "m0", "signup", 10, 1), ("self", "self", "signup", 8, 1)],
            *at_once,
        ),
    )
    m = {n: cluster_of(tmp_path, f"m{n}") for n in (0, 4, 12, 20)}
    assert found.loc[~found.index.str.startswith("deep"), ["recruiter", "cluster_id", "entry"]].fillna("").T.to_dict(
        "list"
    ) == {
        "twice": ["m4", m[4], day(8)],
        "tied": ["m12", m[12], day(8)],
        "a": ["", "a", day(8)],
        "b": ["a", "a", day(8)],
        "c": ["b", "a", day(8)],
        "organic": ["", "organic", day(8)],
        "guest": ["organic", "organic", day(9)],
        "asked": ["m0", m[0], day(10)],
        "early": ["m0", "early", day(8)],
        "self": ["", "self", day(8)],
    }
    assert found.cluster_id[found.index.str.startswith("deep")].tolist() == [m[20]] * 300


@given(st.lists(st.tuples(st.integers(0, 3), *[st.sampled_from("abcdefMN")] * 2), max_size=14))
def test_recruiters_form_trees_from_first_events_and_later_events_change_none(signups):
    def named(last):
        ends = [(t, *each) for t, a, b in signups if a != b and t <= last for each in ((a, b, True), (b, a, False))]
        first = {user: time for time, user, *_ in sorted(ends, reverse=True)}
        links = {Link(*each, each[0]) for each in ends if each[1].islower() and each[0] == first[each[1]]}
        found = list(recruiters(sorted(links)))
        assert sorted(link.user for link, _ in found) == sorted(filter(str.islower, first))
        return found

    placed = set("MN")
    for link, is_recruited in named(3):
        assert is_recruited == (link.other in placed)
        placed.add(link.user)
    assert named(3)[: len(named(1))] == named(1)


def test_a_late_sign_up_names_the_recruiter_and_moves_nobody(tmp_path):
    before = enrolled(tmp_path, events(*[(f"n{n}", None, "post", 8, 13) for n in range(20)]))
    write_log(tmp_path, events(*[(f"n{n}", "m0", "signup", 8, 1) for n in range(20)]), "late")
    run_up_to(tmp_path, "newcomers")
    after = newcomers(tmp_path)
    assert set(after.recruiter) == {"m0"} and before.arm.nunique() == 2
    assert after.drop(columns="recruiter").equals(before.drop(columns="recruiter"))
    assert after.arm.tolist() == list(map(App(tmp_path).arm, after.index))


@pytest.mark.slow
def test_the_recruits_of_someone_erased_keep_their_arm_and_pass_it_on(tmp_path):
    tops = [f"top-{n}@example.org" for n in range(8)]
    signups = [(top, None, "post", 8, 1) for top in tops] + [
        (f"g{n}", top, "signup", 8, 2) for n, top in enumerate(tops)
    ]
    posts = [(f"g{n}", None, "post", 8, 3) for n in range(8)]
    before = enrolled(tmp_path, events(*signups, *posts, ("mine", "m0", "signup", 8, 1), ("mine", None, "post", 8, 3)))
    open_project(tmp_path).forget(users=[*tops, "m0"])
    write_log(tmp_path, events(*[(f"h{n}", f"g{n}", "signup", 10, 1) for n in range(8)]), "late")
    run_stages(tmp_path)
    after, guests = newcomers(tmp_path), [f"g{n}" for n in range(8)]
    assert after.loc[[*guests, "mine"], ["arm", "bucket"]].equals(before.loc[[*guests, "mine"], ["arm", "bucket"]])
    assert after.recruiter[[*guests, "mine"]].isna().all() and before.arm[guests].nunique() == 2
    assert after.arm[[f"h{n}" for n in range(8)]].tolist() == before.arm[guests].tolist()
    assert not any(set(found_in(tmp_path, top)) - {"logs/all.csv"} for top in tops)


@pytest.mark.slow
def test_an_erased_recruiter_leaves_the_export_and_ids_that_contain_theirs_keep_their_clusters(tmp_path):
    erased, others = ["90210777", "zoë-1", "bob@example.org"], ["90210777 b", "jim.bob@example.org"]
    posts = [(user, None, "post", 8, 1) for user in erased + others]
    enrolled(tmp_path, events(*posts, *[(f"g{n}", user, "signup", 8, 2) for n, user in enumerate(erased + others)]))
    before = App(tmp_path).cluster_of
    open_project(tmp_path).forget(users=erased)
    after = dict(pd.read_csv(tmp_path / "serving" / "units.csv", dtype=str).to_numpy())
    assert after == {user: each for user, each in before.items() if user not in (*erased, "g0", "g1", "g2")}
    assert after == App(tmp_path).cluster_of and not found_in(tmp_path, "zoë-1", "zo%C3%AB-1")


def test_an_invitee_who_browsed_on_an_earlier_day_before_signing_in_still_inherits(tmp_path):
    guests = [f"n{n}" for n in range(8)]
    visits = events(*[(None, None, "post", 8, 1)] * 8).assign(cookie=guests)
    signups = events(*[(user, "m0", "signup", 9, 1) for user in guests]).assign(cookie=guests)
    sources = [{"path": "logs/*.csv", "columns": {name: name for name in COLUMNS} | {"anonymous": "cookie"}}]
    write_growth(tmp_path, MEMBERS, INHERIT, recruiting="signup", sources=sources)
    pd.concat([MEMBERS, visits, signups]).to_csv(tmp_path / "logs" / "all.csv", index=False)
    run_up_to(tmp_path, "newcomers")
    found = newcomers(tmp_path)[["cluster_id", "entry"]].T.to_dict("list")
    assert found == {user: [cluster_of(tmp_path, "m0"), day(9)] for user in guests}


def test_with_none_the_export_enrols_nobody_new_and_the_verdict_says_so(tmp_path):
    posts = events(*[(f"n{n}", None, "post", 9, 13) for n in range(20)])
    run_up_to(write_growth(tmp_path, MEMBERS), "assignments")  # the key can change until a day is measured
    run_up_to(write_growth(tmp_path, pd.concat([MEMBERS, posts]), {"newcomers": "none"}), "readouts", "interference")
    assert newcomers(tmp_path).empty and {App(tmp_path).arm("n1")} == {None} and App(tmp_path).arm("m1")
    assert rows(tmp_path, "SELECT DISTINCT cohort FROM verdicts") == [("members",)]
    assert "This leaves out 20 newcomers" in open_project(tmp_path).report("trial").arms[0].summary
    write_growth(tmp_path, MEMBERS)
    with pytest.raises(SpilloverError, match='newcomers was "none" and is now nothing'):
        run_stages(tmp_path)


def test_a_newcomer_enters_with_the_step_of_the_ramp_that_serves_them_in_either_design(tmp_path):
    users, small = [f"n{n}" for n in range(200)], {"control": 0.1, "treatment": 0.1}
    ramp = [{"date": day(10), "arms": {"control": 0.3, "treatment": 0.3}}]
    found = enrolled(
        tmp_path, events(*[(n, None, "post", 9, 1) for n in users]), {"arms": small, "user_arms": small, "ramp": ramp}
    )
    for last in 9, 10:
        app = App(tmp_path, on=day(last))
        assert found.arm[found.entry <= day(last)].to_dict() == {n: app.arm(n) for n in users if app.arm(n)}
    assert set(found.design) == {"cluster", "user"} and set(found.entry) == {day(9), day(10)}


@pytest.mark.slow
def test_a_population_of_new_users_alone_admits_them_as_the_users_file_learns_of_them(tmp_path):
    def list_users(count, country):
        new = {f"n{n}": (day(9), country(n)) for n in range(count)}
        listed = {f"m{n}": (day(1), "FR") for n in range(40)} | new
        pd.DataFrame(listed, ["joined", "country"]).T.to_csv(tmp_path / "users.csv", index_label="user_id")

    population = f"joined >= '{day(START)}' AND country = 'FR'"
    trial = {"population": population, "newcomers": "own", "trigger": "post"}
    write_growth(tmp_path, MEMBERS[MEMBERS.time.dt.day < START], trial, users="users.csv")
    list_users(0, None)
    run_stages(tmp_path)
    app, users = App(tmp_path), [f"n{n}" for n in range(300)]
    posts = [(n, None, "post", 9, hour) for n in users for hour in range(1 + 2 * (app.arm(n) == "treatment"))]
    write_log(tmp_path, pd.concat([MEMBERS, events(*posts)]))
    list_users(100, lambda n: "FR" if n % 4 else "DE")
    run_stages(tmp_path)
    assert len(newcomers(tmp_path)) == 75
    list_users(280, lambda n: "DE" if n < 50 else "FR")  # a change to what it knew moves nobody
    run_stages(tmp_path)
    admitted = [f"n{n}" for n in range(280) if n % 4 or n >= 100]
    assert newcomers(tmp_path).arm.to_dict() == {user: app.arm(user) for user in admitted}
    app = App(tmp_path)
    assert [user for user in [*users[:280], "m1"] if app.arm(user)] == admitted
    report, counts = open_project(tmp_path).report("trial"), newcomers(tmp_path).arm.value_counts()
    assert [arm.decision for arm in report.arms] == ["ship"], report.text
    lift = 3 * counts["treatment"] / counts["control"] - 1
    assert report.readouts[0]["relative_effect"] == pytest.approx(lift)
    assert frame(tmp_path, "FROM triggered_readouts WHERE day = ?", day(END)).relative_effect[0] == pytest.approx(lift)


@pytest.mark.slow
def test_an_imported_file_gains_later_entrants_and_no_other_change(tmp_path):
    def imports(*more):
        first = [(f"m{n}", n // 4, ("control", "treatment")[n // 4 % 2], day(START)) for n in range(36)]
        pd.DataFrame([*first, *more], columns=["user_id", "cluster_id", "arm", "entry"]).to_csv(
            tmp_path / "arms.csv", index=False
        )
        run_up_to(tmp_path, "readouts")

    posts = events(*[(user, None, "post", number, 1) for user in ("joins", "alone") for number in (9, 10, 11)])
    write_growth(tmp_path, pd.concat([MEMBERS, posts]), {"assignments": "arms.csv", "headline": "dim"})
    imports()
    later = [("joins", 1, "treatment", day(10)), ("alone", "new", "control", day(9))]
    imports(*later)
    assert newcomers(tmp_path)[["cluster_id", "arm", "entry"]].T.to_dict("list") == {
        "joins": ["1", "treatment", day(10)]
    }
    assert rows(tmp_path, "SELECT count(*), max(entry) FROM assignments") == [(37, day(9))]
    sql = "SELECT treatment_mean FROM {} WHERE day = ? AND headline AND {}"
    [(members,)] = rows(tmp_path, sql.format("readouts", "true"), day(END))
    [(everyone,)] = rows(tmp_path, sql.format("cohort_readouts", "cohort = 'everyone'"), day(END))
    assert everyone == pytest.approx((members + 2 / 16) * 37 / 38)
    for changed in (
        later[:1],
        [later[0], ("alone", "new", "treatment", day(9))],
        [*later, ("m36", 9, "control", day(START))],
    ):
        with pytest.raises(SpilloverError, match="csv has changed since it was imported"):
            imports(*changed)


def test_an_imported_file_whose_arms_gain_their_entrants_on_different_days_fails_the_check_of_their_sizes(tmp_path):
    first = [(f"m{n}", ("control", "treatment")[n % 2], day(START)) for n in range(40)]
    later = [(f"n{n}", ("control", "treatment")[n % 2], day(END - n % 2)) for n in range(80)]
    write_growth(tmp_path, MEMBERS, {"assignments": "arms.csv"})
    for listed in first, first + later:
        pd.DataFrame(listed, columns=["user_id", "arm", "entry"]).to_csv(tmp_path / "arms.csv", index=False)
        run_stages(tmp_path, stages="assignments")
    [failed] = open_project(tmp_path).status().failed_checks
    assert failed.check == "sample_ratio" and "33% of control" in failed.description


@pytest.mark.parametrize(
    "settings",
    [
        {"trial": INHERIT},
        {
            "metrics": {
                "m": {
                    "type": "ratio",
                    "numerator": {"type": "count", "role": "recruiter"},
                    "denominator": {"type": "count"},
                }
            }
        },
    ],
)
def test_what_needs_recruiters_is_refused_without_recruiting(tmp_path, settings):
    with pytest.raises(SpilloverError, match=r"line \d+: .* needs to know who recruited whom"):
        open_project(write_growth(tmp_path, MEMBERS[:1], **settings))


def test_a_layer_refuses_experiments_that_could_share_a_newcomer(tmp_path):
    def opened(**other):
        both = {"start": day(START), "layer": "feed", "arms": {"control": 0.2, "treatment": 0.2}}
        experiments = {"a": both | INHERIT, "b": both | other}
        return open_project(write_growth(tmp_path, MEMBERS[:1], recruiting="signup", experiments=experiments))

    assert opened(**INHERIT) and opened(newcomers="none")
    for other in {}, INHERIT | {"start": day(START + 1)}:
        with pytest.raises(SpilloverError, match="could give a newcomer another cluster"):
            opened(**other)


def test_the_guides_app_serves_every_recruit_their_stored_arm_in_both_designs(tmp_path):
    members = {f"m{n}": f"mé{n}" for n in range(0, 40, 2)}
    signups = [(f"n{'é' * (n % 3 == 0)}{n}", members.get(f"m{n}", f"m{n}"), "signup", 8, 1) for n in range(40)]
    signups += [(f"g{n}", user, "signup", 9, 1) for n, (user, *_) in enumerate(signups)]
    shares = {"control": 0.25, "treatment": 0.25}
    log, trial = (
        pd.concat([MEMBERS.replace(members), events(*signups)]),
        INHERIT | {"arms": shares, "user_arms": shares},
    )
    run_up_to(write_growth(tmp_path, log, trial, recruiting="signup"), "assignments")
    guide = (Path(__file__).parents[2] / "docs" / "guides" / "invites.md").read_text(encoding="utf-8")
    app = {"cluster_of": App(tmp_path).cluster_of}
    app["features"] = json.loads((tmp_path / "serving" / "features.json").read_bytes())
    exec(guide.split("```python")[1].split("```")[0].replace("invite_button", "trial"), app)
    for user, inviter, *_ in signups:
        app["sign_up"](user, inviter)
    run_up_to(tmp_path, "newcomers")
    assert newcomers(tmp_path).arm.to_dict() == {user: app["arm_of"](user) for user, *_ in signups}
    assert set(newcomers(tmp_path).design) == {"cluster", "user"}
