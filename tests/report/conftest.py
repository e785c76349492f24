import shutil

import pandas as pd
import pytest

from spillover_assets.report.page import render
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.stages.decision.facts import current_facts
from spillover_assets.warehouse.connection import open_warehouse
from tests.report.figures import unfold
from tests.support.pipeline import day, experiment, run_stages, small_log
from tests.support.quick import one_file_project
from tests.support.report import ARMS, CAPTIONS, HOSTILE, METRICS, SEGMENTS


def _log_with_planted_effect():
    """From day 15, the odd groups of friends send each of their shares four times."""
    log = small_log(users=480, events_a_day=1500)
    odd = log["source"].str[1:].astype(int) // 12 % 2 == 1
    again = log[odd & (log["behavior"] == "share") & (log["day"] >= day(15))]
    later = (again.assign(time=again["time"] + pd.Timedelta(milliseconds=number)) for number in (1, 2, 3))
    return pd.concat([log, *later], ignore_index=True)


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """A project with an experiment of each kind that a report must hold up with. Do not change it."""
    folder = tmp_path_factory.mktemp("reported")
    users = pd.DataFrame({"number": range(432)}).assign(user_id=lambda table: "u" + table["number"].astype(str))
    groups = users["number"] // 12
    arms = users.assign(cluster_id=groups, arm=groups.mod(2).map({0: "control", 1: "treatment"}))
    arms[["user_id", "cluster_id", "arm"]].to_csv(folder / "clustered.csv", index=False)
    arms[["user_id", "arm"]].to_csv(folder / "unclustered.csv", index=False)
    users.assign(**{"<i>": users["number"].mod(3).map(dict(enumerate(SEGMENTS)))}).to_csv(
        folder / "users.csv", index=False
    )
    decided = {"primary": ["shares", "=1+1"], "guardrails": "retention", "segments": [], "headline": "cuped"}
    imported = experiment(assignments="clustered.csv", buckets=50, **decided)
    experiments = {
        HOSTILE: experiment(arms=dict.fromkeys(ARMS, 0.22), user_arms=dict.fromkeys(ARMS, 0.11), segments="<i>"),
        "planted": imported | CAPTIONS,
        "running": imported | {"end": day(30)},
        "by_user": imported | {"assignments": "unclustered.csv", "end": day(15)},
        "lopsided": imported | {"arms": {"control": 0.95, "treatment": 0.05}, "end": day(15)},
        "future": experiment(start=day(23), end=day(30)),
    }
    changes = {"end": day(30), "users": "users.csv", "metrics": METRICS, "experiments": experiments}
    run_stages(one_file_project(folder, _log_with_planted_effect(), **changes), stages=[each.name for each in STAGES])
    return folder


@pytest.fixture
def folder(original, tmp_path):
    """A copy to change."""
    return shutil.copytree(original, tmp_path / "project")


@pytest.fixture(scope="session")
def pages(original, tmp_path_factory):
    """Each experiment's report."""
    project, paths = load_project(original), {}
    with open_warehouse(project) as engine:
        for name in project.experiments:
            paths[name] = tmp_path_factory.mktemp("page") / "report.html"
            paths[name].write_text(render(current_facts(engine, project, name), "index.html"), encoding="utf-8")
    return paths


@pytest.fixture(scope="module")
def warehouse(original, tmp_path_factory):
    project = load_project(shutil.copytree(original, tmp_path_factory.mktemp("verdict") / "project"))
    with open_warehouse(project) as engine:
        yield engine, project


@pytest.fixture(scope="module")
def tab(browser):
    page = browser.new_page(offline=True)
    yield page
    page.close()


@pytest.fixture
def opened(tab, pages):
    def open_(name, unfolded=True):
        tab.set_viewport_size({"width": 1280, "height": 800})
        tab.emulate_media(media="screen")
        tab.goto(pages[name].as_uri())
        return unfold(tab) if unfolded else tab

    return open_
