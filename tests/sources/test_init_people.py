"""`init` on logs with rooms and invitations, and with a users file."""

import json

import pandas as pd
import pytest

from spillover_assets.api.init import init_project
from spillover_assets.errors import SpilloverError
from spillover_assets.stages.chain import load_project
from tests.assignment.test_things import FRIENDS, conversations, to_others
from tests.support.pipeline import rows, run_stages

ROOMS = to_others("post", "r{}").target


def init(folder, log, header=True, **given):
    log.to_csv(folder / "log.csv", index=False, header=header)
    return init_project(folder, folder / "log.csv", **given), load_project(folder)


def renamed(log, name):
    return log.rename(columns={"source": "user", "target": name})


def beside_recipients(**columns):
    return FRIENDS[:600].assign(**columns)


@pytest.mark.parametrize(
    ("log", "target", "group"),
    [
        (renamed(to_others("post", "{}", source="{}"), "threadId"), None, "threadId"),
        (renamed(to_others("post", "#{}", count=3), "channel"), None, "channel"),
        (renamed(to_others("post", "t{}"), "to"), None, "to"),
        (renamed(to_others("post", "t{}"), "wo"), None, "wo"),
        (renamed(conversations(), "wo"), None, "wo"),
        (renamed(conversations(), "post_id"), None, "post_id"),
        (renamed(to_others("watch", "v{}"), "video_id"), None, None),
        (renamed(to_others("buy", "s{}"), "seller"), "seller", None),
        (beside_recipients(room_id=ROOMS), "target", "room_id"),
        (beside_recipients(channel=["email", "push"] * 300, group=["control", "test"] * 300), "target", None),
        (renamed(FRIENDS, "thread_author"), "thread_author", None),
    ],
)
def test_rooms_are_the_group_and_users_the_target(tmp_path, log, target, group):
    made, project = init(tmp_path, log)
    assert (project.sources[0].columns.target, project.sources[0].columns.group) == (target, group)
    assert bool(made.warnings) == (not group and target in (None, "seller"))
    assert group not in made.guess.unused


def test_rooms_are_found_without_a_header_and_can_be_named_by_hand(spillover, tmp_path):
    _, project = init(tmp_path, conversations(), header=False)
    assert project.sources[0].mapping == {"source": 1, "group": 2, "time": 3, "behavior": 4}
    said = spillover("init", tmp_path / "a", "--from", tmp_path / "log.csv", "--group", 2, "--json")
    assert json.loads(said.out)["columns"] == project.sources[0].mapping
    assert "will assign nobody" in spillover("init", tmp_path / "b", "--from", tmp_path / "log.csv", "--target", 2).err


@pytest.mark.long
def test_gitter_runs_from_init_to_readouts(datasets, tmp_path):
    assert init_project(tmp_path, datasets / "gitter.csv.gz").warnings == []
    assert load_project(tmp_path).sources[0].mapping == {"source": "user", "group": "room", "time": "time"}
    run_stages(tmp_path)
    assert rows(tmp_path, "SELECT count(DISTINCT day) FROM readouts WHERE status = 'ok'") == [(14,)]


def with_newcomers(behavior, end):
    arrivals = FRIENDS[::20].assign(behavior=behavior, target=FRIENDS.source)
    arrivals[end] = [f"new{number}" for number in range(len(arrivals))]
    return pd.concat([FRIENDS, arrivals])


@pytest.mark.parametrize(("behavior", "end"), [("invite_sent", "target"), ("Signed Up", "source")])
def test_an_invitation_is_recruiting(tmp_path, behavior, end):
    made, project = init(tmp_path, with_newcomers(behavior, end))
    assert project.recruiting == (behavior,) and project.metrics["recruits"].role == "recruiter"
    assert f"100% of {behavior} events between two users are the first of their {end}" in made.project_file.read_text()


def test_a_sign_up_may_name_the_recruiter_in_a_column_of_its_own(tmp_path):
    log = with_newcomers("signup", "source").rename(columns={"source": "user_id"})
    is_new = log.behavior == "signup"
    _, project = init(tmp_path, log.assign(target=log.target.mask(is_new), invited_by=log.target.where(is_new)))
    assert project.sources[0].mapping.items() >= {"source": "user_id", "target": ("target", "invited_by")}.items()
    assert project.recruiting == ("signup",)


def test_recruiting_needs_both_the_name_and_the_data(tmp_path):
    made, project = init(tmp_path, with_newcomers("hello", "source").replace("share", "invite"))
    assert project.recruiting is None and "# recruiting: hello " in made.project_file.read_text()


def users_file(folder, ids, **columns):
    pd.DataFrame({"row": range(len(ids)), "Account ID": ids, **columns}).to_csv(folder / "users.csv", index=False)
    return folder / "users.csv"


@pytest.mark.parametrize(("yes", "no"), [(True, False), (1, 0), ("Yes", "No"), ("t", None)])
def test_the_users_file_gives_its_column_of_ids_and_whom_to_exclude(tmp_path, yes, no):
    flag, ids = [yes] * 10 + [no] * 230, [f"u{number}" for number in range(240)]
    flags = {"is_bot": flag, "Is Staff": flag, "is_admin": flag, "role": ["staff"] + ["member"] * 239}
    made, project = init(tmp_path, FRIENDS, users=users_file(tmp_path, ids, invited_by=ids[::-1], **flags))
    assert (project.users.path, project.users.user_column) == ("users.csv", "Account ID")
    assert (project.exclude, made.warnings) == ("is_bot OR is_staff", [])
    assert "# exclude: is_bot OR is_staff OR is_admin OR role = 'staff'" in made.project_file.read_text()


def test_targets_whom_the_users_file_lists_stay_targets(tmp_path):
    users = users_file(tmp_path, [f"{mark}{number}" for number in range(200) for mark in "us"])
    assert init(tmp_path, to_others("message", "s{}"), users=users)[1].sources[0].columns.target == "target"


def test_a_users_file_with_other_ids_is_refused_or_warned_of(spillover, tmp_path):
    with pytest.raises(SpilloverError, match=r"users.csv: no column has the ids of the log, such as u0.*--user-col"):
        init(tmp_path, FRIENDS, users=users_file(tmp_path, range(240)))
    users = users_file(tmp_path, [f"u{number}" for number in range(100)])
    said = spillover("init", tmp_path, "--from", tmp_path / "log.csv", "--users", users)
    assert 'column "Account ID" of' in said.out and "has only 4" in said.err


@pytest.mark.parametrize(
    ("user", "visitor"), [("user_id", "anonymous_id"), ("account_id", "visitorId"), ("user", "device_id")]
)
def test_a_visitors_rows_count_for_the_user_who_signs_in(tmp_path, user, visitor):
    log = FRIENDS[:600].assign(device=["ios", "web"] * 300, **{visitor: lambda rows: "d" + rows.source})
    signed_in = log.source.mask(log.source.duplicated(keep="last"))
    users = users_file(tmp_path, log.source.unique())
    made, project = init(tmp_path, log.assign(source=signed_in).rename(columns={"source": user}), users=users)
    assert project.sources[0].mapping.items() >= {"source": user, "anonymous": visitor, "target": "target"}.items()
    assert not made.warnings and not project.sources[0].skip_anonymous
    run_stages(tmp_path, stages="interactions")
    assert dict(rows(tmp_path, "SELECT source, count(*) FROM interactions GROUP BY 1")) == dict(
        log.source.value_counts()
    )


@pytest.mark.slow
def test_a_log_with_invitations_and_a_users_file_runs_unedited(tmp_path):
    users = users_file(tmp_path, [f"u{number}" for number in range(240)], is_bot=[1] + [0] * 239)
    init(tmp_path, with_newcomers("signup", "source"), users=users)
    run_stages(tmp_path)
    assert rows(tmp_path, "SELECT count(*), min(user_id) FROM assignments WHERE user_id LIKE 'u%'") == [(239, "u1")]
    assert rows(tmp_path, "SELECT sum(numerator) > 0 FROM bucket_metrics WHERE metric = 'recruits'") == [(True,)]
