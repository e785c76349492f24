"""No run gives users other arms than results.duckdb says that they were served, unless it is told to."""

import shutil

import dagster as dg
import duckdb
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.loop import run as loop
from tests.support.pipeline import SHORT, day, experiment, rows, run_stages, small_log, write_settings
from tests.support.restoring import contents, documented, notebook_writing

TRIAL = experiment(start=day(4), end=day(5))
LACKS = 'results.duckdb has arms that it lacks.*"trial"'


def arms(folder, file="results.duckdb"):
    return rows(folder, "SELECT user_id, cluster_id, design, arm, bucket, entry FROM assignments ORDER BY 1", file=file)


def assign(folder, **options):
    """Runs only the stages up to the assignment."""
    stages = "interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments"
    return run_stages(folder, stages=stages, **options)


def list_experiments(folder, **experiments):
    write_settings(folder, **SHORT | {"experiments": experiments})


def deliver_late_rows(folder):
    """They are of the snapshot's window, so another draw would differ."""
    late = small_log(days=3, seed=1).drop(columns="day")
    late.assign(source=late.source.sample(frac=1, random_state=0).to_numpy()).to_csv(
        folder / "logs/late.csv", index=False
    )


def lose(folder):
    (folder / "warehouse.duckdb").unlink()
    deliver_late_rows(folder)


def empty(folder):
    lose(folder)
    duckdb.connect(folder / "warehouse.duckdb").close()


def restore_from_before_the_draw(folder):
    (folder / "results.duckdb").rename(folder / "kept")
    lose(folder)
    run_stages(folder, stages=["interactions"])
    (folder / "kept").replace(folder / "results.duckdb")


def restore_an_earlier_draw(folder):
    open_project(folder).backup(folder.parent / "backup")
    deliver_late_rows(folder)
    assign(folder, replacing="trial")
    shutil.copy(folder.parent / "backup", folder / "warehouse.duckdb")


def as_an_older_release_published(folder):
    with duckdb.connect(folder / "results.duckdb") as results:
        results.execute("DROP SCHEMA bookkeeping CASCADE")


@pytest.mark.parametrize(
    "fault",
    [
        lose,
        restore_an_earlier_draw,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (empty, restore_from_before_the_draw)),
    ],
)
@pytest.mark.slow
def test_all_that_writes_refuses_each_time_and_the_served_arms_can_be_imported(finished, fault):
    fault(finished)
    project, served = open_project(finished), arms(finished)
    assert "has arms that it lacks" in project.status().problems[0]
    before = contents(finished)
    for command in (
        project.run,
        project.run,
        lambda: project.forget(day(1)),
        lambda: project.plan("trial"),
        lambda: project.report("trial"),
        lambda: project.export("trial", finished / "out.csv"),
    ):
        with pytest.raises(SpilloverError, match=LACKS) as refusal:
            command()
        assert contents(finished) == before
    has_other_arms = fault is restore_an_earlier_draw
    assert ("run again with --replace-assignment trial" in str(refusal.value)) == has_other_arms
    project.export("trial", finished / "arms.parquet", published=True)
    list_experiments(finished, trial=TRIAL | {"assignments": "arms.parquet"})
    assign(finished, replacing=["trial"] * has_other_arms)
    assert arms(finished) == arms(finished, "warehouse.duckdb") == served
    assert rows(finished, "SELECT snapshot FROM experiments", file="results.duckdb") == [(None,)]


@pytest.mark.slow
def test_the_documented_import_gives_the_same_readouts_for_a_ramp_in_both_designs(fresh, spillover, monkeypatch):
    shares, later = ({"control": share, "treatment": share} for share in (0.15, 0.2))
    panel = TRIAL | {"arms": shares, "user_arms": shares, "ramp": [{"date": day(5), "arms": later, "user_arms": later}]}
    list_experiments(fresh, share_panel=panel)
    run_stages(fresh)
    sql = "SELECT day, design, effect FROM readouts WHERE method = 'dim' ORDER BY ALL"
    served, effects = arms(fresh), rows(fresh, sql)
    (fresh / "warehouse.duckdb").unlink()
    monkeypatch.chdir(fresh)
    [command] = documented("--published")
    assert command in spillover("run").err and spillover(*command.split()[1:]).code == 0
    list_experiments(fresh, share_panel=panel | {"assignments": "arms.parquet"})
    run_stages(fresh)
    assert arms(fresh) == served and len({(row[2], row[5]) for row in served}) == 4
    assert rows(fresh, sql, file="results.duckdb") == effects != []


@pytest.mark.parametrize(
    "query",
    [
        "SELECT user_id, cluster_id, if(arm = 'control', 'treatment', 'control') AS arm FROM assignments",
        "SELECT user_id, cluster_id, arm FROM assignments LIMIT 100",
        "SELECT user_id, arm FROM assignments",
    ],
)
def test_an_import_of_anything_else_is_refused(finished, query):
    lose(finished)
    with duckdb.connect(finished / "results.duckdb", read_only=True) as results:
        results.sql(query).to_csv(str(finished / "arms.csv"))
    list_experiments(finished, trial=TRIAL | {"assignments": "arms.csv"})
    with pytest.raises(SpilloverError, match='file that "trial" imports now does not give'):
        assign(finished)
    assert not (finished / "warehouse.duckdb").exists()


def test_a_run_that_stops_before_the_import_leaves_the_published_arms(finished):
    lose(finished)
    served = arms(finished)
    open_project(finished).export("trial", finished / "arms.csv", published=True)
    list_experiments(finished, trial=TRIAL | {"assignments": "arms.csv"})
    run_stages(finished, stages=["interactions"])
    assert arms(finished) == served
    list_experiments(finished, trial=TRIAL)
    with pytest.raises(SpilloverError, match=LACKS):
        assign(finished)


def test_asking_for_a_new_draw_discards_nothing_until_it_is_made(finished):
    lose(finished)
    with pytest.raises(SpilloverError, match="cannot be assigned afresh yet"):
        assign(finished, through=day(1), replacing="trial")
    with pytest.raises(SpilloverError, match=LACKS):
        assign(finished)


@pytest.mark.slow
@pytest.mark.parametrize("faults", [[deliver_late_rows], [lose], [as_an_older_release_published, lose]])
def test_a_new_draw_is_published_though_its_run_was_stopped(finished, monkeypatch, faults):
    def stop(*_):
        raise KeyboardInterrupt

    served = arms(finished)
    for fault in faults:
        fault(finished)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(loop, "publish", stop)
        assign(finished, replacing="trial")
    assert arms(finished) == served
    assign(finished)
    assert arms(finished) == arms(finished, "warehouse.duckdb") != served


@pytest.mark.slow
def test_a_ramp_step_that_the_backup_lacks_is_added_again_only_as_it_was(fresh):
    def ramp(*traffic):
        steps = [{"date": day(5), "arms": {"control": each / 2, "treatment": each / 2}} for each in traffic]
        list_experiments(fresh, trial=TRIAL | {"arms": {"control": 0.2, "treatment": 0.2}, "ramp": steps})

    ramp()
    assign(fresh)
    backup = open_project(fresh).backup(fresh.parent / "backup")
    ramp(0.9)
    assign(fresh)
    served = arms(fresh)
    shutil.copy(backup, fresh / "warehouse.duckdb")
    for traffic in [], [0.5]:
        ramp(*traffic)
        with pytest.raises(SpilloverError, match=LACKS):
            assign(fresh)
    ramp(0.9)
    assign(fresh)
    assert arms(fresh) == arms(fresh, "warehouse.duckdb") == served


@pytest.mark.parametrize("experiments", [{}, {"renamed": TRIAL | {"seed": "trial"}}])
def test_a_removed_or_renamed_experiment_stops_a_run_only_once_the_warehouse_is_lost(finished, experiments):
    as_an_older_release_published(finished)
    list_experiments(finished, **experiments)
    shutil.copy(finished / "results.duckdb", finished.parent / "before")
    assign(finished)
    shutil.copy(finished.parent / "before", finished / "results.duckdb")
    lose(finished)
    with pytest.raises(SpilloverError, match=r'of "trial", which spillover.yaml no longer lists'):
        assign(finished)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:20_000], lambda data: b"text\n" * 9000])
def test_damaged_results_are_written_again_unless_the_warehouse_is_lost_too(finished, damage):
    path, served = finished / "results.duckdb", arms(finished)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(SpilloverError, match=r"results.duckdb is damaged"):
        open_project(finished).table("readouts")
    assign(finished)
    assert arms(finished) == served
    path.write_bytes(damage(path.read_bytes()))
    lose(finished)
    with pytest.raises(SpilloverError, match=r"results.duckdb is damaged, and the warehouse is missing"):
        assign(finished)


def test_a_notebook_that_locks_the_results_neither_stops_a_run_nor_hides_the_arms(finished):
    with notebook_writing(finished / "results.duckdb", "SELECT 1"):
        assert assign(finished) == []
        lose(finished)
        with pytest.raises(SpilloverError, match=LACKS):
            assign(finished)


def test_the_job_and_the_assets_refuse(finished):
    lose(finished)
    definitions, before = open_project(finished).definitions(), contents(finished)
    job = definitions.resolve_job_def("catch_up").execute_in_process(raise_on_error=False)
    key = dg.AssetKey(["trial", "assignments"])
    asset = definitions.resolve_implicit_global_asset_job_def().execute_in_process(
        asset_selection=[key], raise_on_error=False
    )
    for result in job, asset:
        [failure] = result.get_step_failure_events()
        assert "has arms that it lacks" in str(failure.step_failure_data.error)
    assert contents(finished) == before
