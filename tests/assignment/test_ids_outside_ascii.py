"""Every SDK serves the stored arm, however it hashes text."""

import json
import re
import shutil
from pathlib import Path
from unicodedata import normalize

import duckdb
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.assignment.growthbook import feature
from spillover_assets.assignment.layout import lay_out
from tests.support.pipeline import day, experiment, rows, run_stages, small_log, small_project, write_settings
from tests.support.sdks import in_javascript, in_python, over_code_points, over_utf_8

STAGES = ["interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments"]
SDKS = [in_python, in_javascript, over_code_points, over_utf_8]
FORMS = ["u{}", "Zoë {}", "用户{}", "😀{}"]
IDS = {f"u{number}": FORMS[number % 4].format(number) for number in range(600)}
TENTHS, FIFTHS = ({"control": share, "treatment": share} for share in (0.1, 0.2))
DAYS = {"start": day(4), "end": day(7)}
BOTH = experiment(**DAYS, arms=TENTHS, user_arms=TENTHS)
EXPERIMENTS = {
    "by cluster": experiment(**DAYS, arms=FIFTHS),
    "both": BOTH | {"ramp": [{"date": day(6), "arms": TENTHS, "user_arms": FIFTHS}]},
    "first in layer": BOTH | {"layer": "feed", "layer_share": 0.5},
    "second in layer": BOTH | {"layer": "feed", "layer_share": 0.5},
    "some": BOTH | {"population": "plan = 'pro'"},
}
SETTINGS = {"graph": {"window_days": 3}, "clustering": {"max_cluster_size": 3}, "users": "u.csv"}
PAGE = (Path(__file__).parents[2] / "docs" / "guides/serving.md").read_text(encoding="utf-8")
RECIPE = compile(re.search(r"```python\n(.*?)arm = ", PAGE, re.DOTALL)[1], "guides/serving.md", "exec")


def as_documented(user_id, cluster_of):
    exec(RECIPE, names := {"user_id": user_id, "cluster_of": cluster_of})
    return names["attributes"]


def as_they_are(user_id, cluster_of):
    return {"id": user_id, "cluster_id": cluster_of.get(user_id, user_id)}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The ramp of "both" is added after the assignment, and after its units.csv was written to the folder `early`."""
    folder, log = tmp_path_factory.mktemp("ids"), small_log(days=3)
    pd.DataFrame({"user_id": IDS.values(), "plan": ["pro", "pro", "free"] * 200}).to_csv(folder / "u.csv", index=False)
    log = log.assign(source=log.source.map(IDS), target=log.target.map(IDS))
    run_stages(small_project(folder, log, experiments=EXPERIMENTS | {"both": BOTH}, **SETTINGS), stages=STAGES)
    open_project(folder).export("both", folder / "early", "growthbook")
    write_settings(folder, experiments=EXPERIMENTS, **SETTINGS)
    run_stages(folder, stages=STAGES)
    for name in EXPERIMENTS:
        assert open_project(folder).export(name, folder / name, "growthbook", day(7)).warnings == []
    return folder


def served(project, name, sdk, recipe, ids):
    features = json.loads((project / name / "features.json").read_text())
    cluster_of = dict(pd.read_csv(project / name / "units.csv", dtype=str).to_numpy())
    return dict(zip(ids, sdk(features, name, [recipe(user, cluster_of) for user in ids]), strict=True))


@pytest.mark.parametrize("sdk", SDKS)
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_listed_user_gets_the_stored_arm(project, name, sdk):
    stored = rows(project, "SELECT user_id, arm, design FROM assignments WHERE experiment = ?", name)
    assert len({(user[0], design) for user, _, design in stored}) == len(FORMS) * (1 if name == "by cluster" else 2)
    expected = dict.fromkeys(IDS.values()) | {user: arm for user, arm, _ in stored}
    for recipe in as_documented, as_they_are:
        assert served(project, name, sdk, recipe, list(IDS.values())) == expected


def test_the_recipe_finds_an_id_whose_accents_are_decomposed(project):
    composed, decomposed = ([normalize(form, user) for user in IDS.values()] for form in ("NFC", "NFD"))
    one, other = (served(project, "both", over_utf_8, as_documented, ids) for ids in (composed, decomposed))
    assert composed != decomposed and list(one.values()) == list(other.values())


def test_a_ramp_step_needs_no_new_units(project):
    assert (project / "early" / "units.csv").read_bytes() == (project / "both" / "units.csv").read_bytes()


def test_a_newcomer_gets_one_arm_at_the_planned_rates_or_none_if_their_id_is_not_encoded(project):
    ids = [form.format(f"new {number}") for number in range(200) for form in FORMS]
    first, *others = (served(project, "both", sdk, as_documented, ids) for sdk in SDKS)
    assert others == [first] * 3
    assert pd.Series(first).value_counts().tolist() == pytest.approx([0.3 * len(ids)] * 2, abs=45)
    for sdk in SDKS:
        expected = {user: arm if user.isascii() else None for user, arm in first.items()}
        assert served(project, "both", sdk, as_they_are, ids) == expected


def test_the_three_ways_of_hashing_disagree_on_such_ids():
    features = {"trial": feature("trial", lay_out("trial", [FIFTHS], 2), 0, only_ascii=False)}
    users = [as_they_are(user, {}) for user in IDS.values()]
    assert len({tuple(sdk(features, "trial", users)) for sdk in SDKS}) == 3


@pytest.mark.parametrize("sdk", SDKS)
def test_an_id_that_is_passed_as_a_number_is_served_as_its_text(project, sdk):
    numbers = list(range(1, 60))
    as_text = served(project, "both", sdk, as_they_are, list(map(str, numbers)))
    assert list(served(project, "both", sdk, as_they_are, numbers).values()) == list(as_text.values())


def test_an_assignment_of_an_earlier_release_keeps_its_rules_under_a_new_name_and_says_so(project, tmp_path):
    folder = shutil.copytree(project, tmp_path / "project")
    with duckdb.connect(folder / "warehouse.duckdb") as connection:
        connection.execute("UPDATE experiments SET hashes_only_ascii = DEFAULT")
    write_settings(folder, experiments={"new": EXPERIMENTS["both"] | {"seed": "both"}}, **SETTINGS)
    run_stages(folder, stages=STAGES)
    [warning] = open_project(folder).export("new", folder / "new", "growthbook", day(7)).warnings
    assert 'not ASCII (450 in all), such as "Zoë 1"' in warning and "could get the wrong arm" in warning
    for recipe in as_documented, as_they_are:
        expected = served(project, "both", in_python, recipe, list(IDS.values()))
        assert served(folder, "new", in_javascript, recipe, list(IDS.values())) == expected
