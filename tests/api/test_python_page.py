"""The examples in docs/reference/python.md, docs/guides/dagster.md and the public docstrings."""

import doctest
import re
from pathlib import Path

import dagster as dg
import duckdb
import pytest

import spillover_assets
from spillover_assets import Project, SpilloverError, open_project
from tests.support.pipeline import day, experiment, log_path
from tests.support.quick import one_file_project

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "reference/python.md").read_text(encoding="utf-8")


def passes(text, **names):
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, "example", None, 0))
    return result.attempted and not result.failed


@pytest.mark.slow
def test_the_page_runs_as_written(tmp_path, monkeypatch):
    one_file_project(tmp_path / "my_project")
    monkeypatch.chdir(tmp_path)
    assert passes(PAGE.replace("```", ""))


def test_the_page_names_all_that_is_public():
    methods = [
        f"{name}("
        for name, member in vars(Project).items()
        if callable(member) and name[0] != "_" and name != "progress"
    ]
    assert [name for name in [*spillover_assets.__all__, *methods] if f"`{name}" not in PAGE] == []


@pytest.mark.parametrize(
    "function", [spillover_assets.cluster, spillover_assets.analyze, spillover_assets.full_rollout]
)
def test_a_docstrings_example_runs(function):
    assert passes(function.__doc__, **{function.__name__: function})


def test_the_example_deployment_loads(tmp_path):
    one_file_project(tmp_path, experiments={"share_panel": experiment()})
    example = re.search(r"```python\n(.*?)```", (DOCS / "guides/dagster.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    exec(example.replace("/srv/experiments/social", str(tmp_path)), names := {})
    graph = names["defs"].resolve_asset_graph()
    assert dg.AssetKey("exported_events") in graph.get_ancestor_asset_keys(dg.AssetKey("dashboard"))


@pytest.mark.usefixtures("no_dagster")
def test_a_table_is_current_while_the_notebook_holds_an_older_copy_open(finished):
    project = open_project(finished)
    with duckdb.connect(finished / "results.duckdb", read_only=True):
        before = project.table("bucket_metrics").numerator.sum()
        user = project.table("assignments").user_id[0]
        with log_path(finished, 21).open("a") as file:
            file.write(f"{user},u2,share,{day(21)} 12:00:00,\n")
        project.run()
        assert project.table("bucket_metrics").numerator.sum() == before + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda project: project.table("readout"), 'no table "readout". Did you mean "readouts"'),
        (lambda project: project.table('readouts"; --'), "no table"),
        (lambda project: project.run(through="yesterday"), "through is a date"),
        (lambda project: project.run(stages="events"), '"events" is not a stage'),
        (lambda project: project.run(replace_assignment="trail"), 'Did you mean "trial"'),
        (lambda project: project.export("trial", project.folder / "a.xlsx", "excel"), '"excel" is not a format'),
        (lambda project: project.plan("trial", days=[0]), "days are whole numbers"),
        (lambda project: project.plan("trial", effect=5), "is a share"),
        (lambda project: project.aa("trial", runs=1), "runs is from 2"),
    ],
)
def test_a_bad_argument_is_explained(finished_original, call, message):
    with pytest.raises(SpilloverError, match=message):
        call(open_project(finished_original))
