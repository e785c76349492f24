"""An experiment's `population`: who is assigned, exported and read out."""

import json
import shutil

import pandas as pd
import pytest
from growthbook import GrowthBook

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import day, experiment, frame, rows, run_stages, small_log, small_project, write_settings

LOG = small_log(days=17, users=480, events_a_day=600)
USERS = pd.DataFrame({"user_id": [f"u{n}" for n in range(20, 500)], "country": ["FR", "FR", "DE", "FR", None] * 96})
USERS["Signup Day"] = ["2025-06-01", "2026-01-15 08:00:00"] * 240
FRENCH = set(USERS.user_id[USERS.country == "FR"])
THIRDS = {"arms": {"control": 0.3, "treatment": 0.3}, "user_arms": {"control": 0.2, "treatment": 0.2}}
ASSIGNING = ["interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments"]


def trial(**keys):
    return experiment(**{"end": day(16), "population": "country = 'FR'", "segments": []} | keys)


def configure(folder, users=USERS, **experiments):
    users.to_csv(folder / "users.csv", index=False)
    write_settings(folder, end=day(17), users="users.csv", experiments=experiments)


def assigned(folder, name):
    return frame(folder, "SELECT * EXCLUDE experiment FROM assignments WHERE experiment = ? ORDER BY user_id", name)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = small_project(tmp_path_factory.mktemp("population"), LOG)
    configure(folder, trial=trial(**THIRDS))
    run_stages(folder)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "project")


def test_only_the_population_is_assigned_and_read_out_in_the_snapshots_clusters(original):
    found = assigned(original, "trial")
    assert set(found.user_id) == set(frame(original, "FROM populations").user_id) == FRENCH
    clusters = frame(original, "FROM clusters WHERE snapshot = ?", day(15)).merge(found, on="user_id")
    assert len(clusters) > 200 and (clusters.cluster_id_x == clusters.cluster_id_y).all()
    shares = LOG[LOG.day.between(day(15), day(16)) & (LOG.behavior == "share") & LOG.source.isin(FRENCH)]
    totals = rows(original, "SELECT sum(numerator), sum(users) FROM bucket_metrics WHERE day = ?", day(16))
    assert totals == [(len(shares), len(FRENCH))]
    assert "sample_ratio" not in open_project(original).report("trial").failed_checks
    assert "Population: <code>country = &#39;FR&#39;" in (original / "reports" / "trial.html").read_text(
        encoding="utf-8"
    )


def test_containment_counts_the_events_that_leave_the_population_and_takes_nobody_outside_it_for_late(original):
    arms = assigned(original, "trial").set_index("user_id")
    shares = LOG[LOG.day.between(day(15), day(16)) & (LOG.behavior == "share") & (LOG.source != LOG.target)]
    sent = shares.join(arms, on="source").query("design == 'cluster'")
    to_treated = (sent.target.map(arms.arm) == "treatment").groupby(sent.arm).mean()
    [row] = frame(
        original, "FROM containment WHERE day = ? AND design = 'cluster' AND arm = 'treatment'", day(16)
    ).itertuples()
    assert row.events == (sent.arm == "treatment").sum() and not sent.target.isin(FRENCH).all()
    assert row.exposure_contrast == pytest.approx(to_treated.treatment - to_treated.control)
    [(expected,)] = rows(
        original, "SELECT exposure_contrast FROM expected_containment WHERE design = 'cluster' AND arm = 'treatment'"
    )
    assert expected == pytest.approx(row.exposure_contrast, abs=0.15) and expected < 0.65
    window, since = LOG[LOG.day.between(day(8), day(14))], LOG[LOG.day.between(day(15), day(16))]
    late = {*since.source, *since.target.dropna()} - {*window.source, *window.target, *USERS.user_id}
    assert row.late_users == len(late)


def test_no_export_enrols_anyone_else_even_if_they_pass_their_own_id_for_a_cluster(folder):
    project = open_project(folder)
    project.export("trial", folder / "arms.csv")
    project.export("trial", folder / "serving", format="growthbook")
    arms = pd.read_csv(folder / "arms.csv").set_index("user_id").arm.to_dict()
    cluster_of = pd.read_csv(folder / "serving" / "units.csv").set_index("user_id").cluster_id.to_dict()
    features = json.loads((folder / "serving" / "features.json").read_text())
    served = {
        user: GrowthBook(
            attributes={"id": user, "cluster_id": cluster_of.get(user, user)}, features=features
        ).get_feature_value("trial", None)
        for user in (f"u{number}" for number in range(600))
    }
    assert set(arms) == set(cluster_of) == FRENCH
    assert {user: arm for user, arm in served.items() if arm} == arms


def test_it_is_frozen_against_the_users_file_an_edit_and_a_new_name(folder):
    before, moved = assigned(folder, "trial"), USERS.assign(country=USERS.country[::-1].to_numpy())
    configure(folder, moved, trial=trial(**THIRDS, population="(COUNTRY='FR')"))
    run_stages(folder, stages=ASSIGNING)
    pd.testing.assert_frame_equal(assigned(folder, "trial"), before)
    for edit in "country = 'DE'", None:
        configure(folder, trial=trial(**THIRDS, population=edit))
        with pytest.raises(SpilloverError, match="frozen, but population was \"country = 'FR'\""):
            run_stages(folder)
    configure(folder, moved, renamed=trial(**THIRDS, seed="trial"))
    run_stages(folder, stages=ASSIGNING)
    pd.testing.assert_frame_equal(assigned(folder, "renamed"), before)


def test_a_later_ramp_step_adds_only_those_who_were_in_the_population_at_the_assignment(folder):
    tenths, step = {"control": 0.1, "treatment": 0.1}, {"date": day(16), "arms": {"control": 0.5, "treatment": 0.5}}
    configure(folder, trial=trial(**THIRDS), ramped=trial(arms=tenths))
    run_stages(folder, stages=ASSIGNING)
    configure(folder, USERS.assign(country="FR"), trial=trial(**THIRDS), ramped=trial(arms=tenths, ramp=[step]))
    run_stages(folder, stages=ASSIGNING)
    assert set(assigned(folder, "ramped").user_id) == FRENCH


@pytest.mark.parametrize("cap", [None, 6, "auto"])
def test_the_rest_of_a_layer_keeps_the_users_whom_one_experiments_population_left_out(folder, cap):
    half = {"layer": "feed", "arms": {"control": 0.25, "treatment": 0.25}, "max_cluster_size": cap}
    configure(folder, trial=trial(**THIRDS), first=trial(**half), second=trial(**half, population=None))
    run_stages(folder, stages=ASSIGNING)
    first, second = (set(assigned(folder, name).user_id) for name in ("first", "second"))
    assert first <= FRENCH and not first & second and first | (second & FRENCH) == FRENCH
    assert len(second - FRENCH) > 50


def test_an_imported_assignment_is_narrowed_by_a_date_in_a_column_with_a_space(folder):
    USERS[["user_id"]].assign(arm=["control"] * 240 + ["treatment"] * 240).to_csv(folder / "arms.csv", index=False)
    old = trial(assignments="arms.csv", population="\"signup day\" < '2026-01-15' AND country IS NULL")
    configure(folder, trial=trial(**THIRDS), old=old)
    run_stages(folder, stages=ASSIGNING)
    assert set(assigned(folder, "old").user_id) == set(USERS.user_id[4::10])


@pytest.mark.slow
def test_a_plan_is_for_the_population(folder):
    configure(folder, trial=trial(**THIRDS), everyone=trial(population=None))
    plans = (open_project(folder).plan(name, caps=[12], traffics=["100%"], days=[2]) for name in ("trial", "everyone"))
    french, everyone = (
        {each.design: each for each in plan.designs if each.traffic == 1 and each.max_cluster_size in (12, None)}
        for plan in plans
    )
    assert french["user"].effective_clusters == len(FRENCH) < everyone["user"].effective_clusters
    assert french["cluster"].exposure_contrast < 0.75 * everyone["cluster"].exposure_contrast


@pytest.mark.slow
def test_a_population_of_dormant_users_is_planned_and_assigned_by_user(folder):
    dormant = trial(population="user_id BETWEEN 'u480' AND 'u499' AND length(user_id) = 4", max_cluster_size="auto")
    configure(folder, trial=trial(**THIRDS), dormant=dormant)
    assert open_project(folder).plan("dormant", days=[2]).configured.design == "user"
    run_stages(folder, stages=ASSIGNING)
    assert assigned(folder, "dormant").cluster_id.nunique() == 20


@pytest.mark.parametrize(
    ("population", "cause"),
    [
        ("contry = 'FR'", 'there is no column "contry". Did you mean "country"?'),
        ("country > 3", 'type mismatch: country is used as a number, but users.csv has "DE"'),
        ("country = 'fr'", "nobody in users.csv meets this condition"),
        ("country = 'FR'' OR ''a''=''a'", "nobody in users.csv meets this condition"),
    ],
)
def test_a_population_that_the_users_file_contradicts_is_refused_before_anything_is_stored(tmp_path, population, cause):
    configure(small_project(tmp_path, LOG[LOG.day == day(1)]), trial=trial(population=population))
    with pytest.raises(SpilloverError, match=r"line \d+: experiments\.trial\.population: ") as refusal:
        run_stages(tmp_path)
    assert cause in str(refusal.value)
    assert rows(tmp_path, "FROM bookkeeping.partitions") == []
