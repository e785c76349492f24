"""`full_rollout` and `spillover analyze --ties`: how tables and files become the estimator's inputs."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

from spillover_assets import SpilloverError, full_rollout

COUNT = 1500
ASKED = {"user": "id", "arm": "arm", "control": "old", "metric": "y"}
OPTIONS = ["--user", "id", "--arm", "arm", "--control", "old", "--metric", "y"]
START = pd.Timestamp("2026-03-15")


def made_up():
    """Each user hears from three friends. The feature adds 1 to its user, and 0.5 for each treated friend."""
    random = np.random.default_rng(0)
    target = np.repeat(np.arange(COUNT), 3)
    source = (target + random.integers(1, COUNT, len(target))) % COUNT
    treated = random.integers(0, 2, COUNT)
    y = treated + 0.5 * np.bincount(target, treated[source]) + random.normal(10, 0.5, COUNT)
    users = pd.DataFrame({"id": np.arange(COUNT), "arm": np.where(treated, "new", "old"), "y": y.round(3)})
    time = START - pd.to_timedelta(random.integers(1, 14 * 86_400, len(target)), unit="s")
    return users, pd.DataFrame({"source": source, "target": target, "time": time})


USERS, TIES = made_up()
CONTACTS = TIES.assign(time=TIES.time + pd.Timedelta(days=14))


def estimate(users=USERS, ties=TIES, **options):
    return full_rollout(users, ties, **ASKED | options)


def same(one, other):
    assert set(one.status) == {"ok"}
    pd.testing.assert_frame_equal(one, other, rtol=1e-9)


@pytest.fixture(scope="module")
def expected():
    return estimate(contacts=CONTACTS)


def test_the_planted_effect_is_found(expected):
    [row] = expected.itertuples()
    assert (row.metric, row.arm) == ("y", "new") and row.assumption
    assert row.ci_low < 2.5 < row.ci_high < row.ci_low + 1.5
    assert row.effect == pytest.approx(row.direct_effect + row.spillover_effect)


def test_spillover_flows_from_source_to_target():
    backwards = estimate(ties=TIES.rename(columns={"source": "target", "target": "source"}))
    assert abs(backwards.spillover_effect[0]) < 0.5


@pytest.mark.parametrize(
    "change",
    [
        lambda pairs: pairs.astype({"source": str, "target": float}),
        lambda pairs: pairs.astype({"source": "category", "target": "Int64"}).sample(frac=1, random_state=0),
        lambda pairs: pd.concat([pairs, pairs[:50].assign(target=np.nan), pairs[:50].assign(target=pairs.source)]),
        lambda pairs: pd.concat([pairs.assign(Weight=0.25), pairs.assign(Weight=0.75)]),
        lambda pairs: pd.concat([pairs, pairs[:50].assign(source="x", target="y")]),
        lambda pairs: pairs.assign(time=pairs.time.astype(str)),
        lambda pairs: pairs.assign(time=pairs.time.dt.date),
        lambda pairs: pairs.assign(time=pairs.time.dt.strftime("%Y%m%d").astype(int)),
        lambda pairs: pairs.assign(time=pairs.time.dt.tz_localize("Asia/Tokyo")),
        lambda pairs: pairs.assign(time=(pairs.time - pd.Timestamp(0)) // pd.Timedelta(milliseconds=1)),
        lambda pairs: pairs.assign(time=(pairs.time - START).dt.days),
        lambda pairs: pairs.convert_dtypes().assign(time=pairs.time.dt.date.astype("date32[pyarrow]")),
        pa.Table.from_pandas,
    ],
)
def test_the_spelling_of_ties_and_contacts_does_not_matter(expected, change):
    same(estimate(USERS[::-1], change(TIES), contacts=change(CONTACTS)), expected)


def test_a_contact_counts_from_its_targets_entry_and_is_untreated_before_its_sources():
    users = USERS.assign(entry=START + pd.to_timedelta(USERS.id % 2 * 7, unit="D"))
    entered = {end: CONTACTS.time >= CONTACTS[end].map(users.entry) for end in ("source", "target")}
    by_hand = CONTACTS.assign(**{end: CONTACTS[end].where(entered[end], -n) for n, end in enumerate(entered, 1)})
    same(estimate(users, contacts=CONTACTS, entry="entry"), estimate(users, contacts=by_hand, entry="entry"))
    assert estimate(users, contacts=CONTACTS, entry="entry").effect[0] != estimate(contacts=CONTACTS).effect[0]


WITHOUT_ZEROS = (USERS.groupby("arm").cumcount() % 5).mask(lambda y: (y == 0) & (USERS.arm == "new"))
"""An outcome with no effect, whose zeros one arm leaves blank."""


def test_users_with_no_outcome_are_counted_and_gaps_that_could_explain_the_effect_withhold_it():
    even = estimate(USERS.assign(y=USERS.y.mask(USERS.id < 300)), contacts=CONTACTS).iloc[0]
    assert "300 of 1,500" in even.note and "differ by arm" not in even.note
    assert even.ci_low < 2.5 < even.ci_high
    few = estimate(USERS.assign(y=USERS.y.mask((USERS.id < 60) & (USERS.arm == "new")))).iloc[0]
    assert "differ by arm" in few.note and few.status == "ok"
    uneven = estimate(USERS.assign(y=WITHOUT_ZEROS)).iloc[0]
    assert "differ by arm" in uneven.note and uneven.status == "uneven_gaps" and np.isnan(uneven.effect)


def test_control_need_not_sort_first_among_several_arms():
    users = USERS.assign(arm=USERS.arm.mask((USERS.arm == "old") & (USERS.id % 2 == 0), "placebo"))
    found = estimate(users, contacts=CONTACTS).set_index("arm")
    assert list(found.index) == ["new", "placebo"]
    assert found.effect["new"] > 2 and abs(found.effect["placebo"]) < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"users": pd.concat([USERS, USERS[7:8].assign(id="7")])}, 'the id "7" twice'),
        ({"users": USERS.assign(id=USERS.id.mask(USERS.id == 3))}, 'Column "id" is empty in row 3'),
        ({"users": USERS.assign(school=USERS.id // 10), "cluster": "school"}, 'Cluster "0" is in arms "new" and "old"'),
        ({"users": USERS.assign(id=USERS.id.map("{:03}".format))}, 'ties: It has the id "0", and users has "000"'),
        ({"users": USERS.assign(id=USERS.id.map("{:,}".format))}, 'It has the id "1000", and users has "1,000"'),
        ({"users": USERS.assign(y=np.nan)}, 'No user has an outcome in column "y"'),
        ({"ties": TIES.assign(source=TIES.source + COUNT - 10)}, 'ties: The ids in column "source" match almost no'),
        ({"contacts": CONTACTS.assign(target="u" + TIES.target.astype(str))}, 'contacts: .*"target" match almost no'),
        ({"ties": TIES.assign(target=TIES.target + 2.0**60)}, "rounded as a number"),
        ({"ties": TIES.assign(source=TIES.source.mask(TIES.index == 5))}, '"source" is empty in row 5'),
        ({"ties": TIES.drop(columns="source")}, 'ties: The table has no column "source"'),
        ({"ties": TIES[:0]}, "ties has no row"),
        ({"ties": TIES.assign(weight=2 - TIES.index)}, 'ties: Column "weight", row 3: the weight is negative'),
        ({"contacts": CONTACTS.assign(weight="high")}, 'contacts: Column "weight", row 0: "high" is not a number'),
        ({"ties": TIES.assign(time="03/04/2026")}, '"03/04/2026" cannot be read as a time'),
        ({"ties": TIES.assign(time=TIES.time.mask(TIES.index == 4))}, "row 4: the time is missing"),
        ({"ties": CONTACTS, "contacts": CONTACTS}, "ties run until 2026-03-28 .* the contacts begin at 2026-03-15"),
        ({"users": USERS.assign(day=0), "entry": "day", "contacts": CONTACTS}, "Give both in one form"),
        ({"covariates": "y"}, "part of the experiment"),
        ({"alpha": 0.95}, "false-positive rate"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(SpilloverError, match=message):
        estimate(**options)


def test_the_insurance_trial_agrees_with_a_regression_on_the_share_of_friends_treated(datasets, spillover):
    paths = datasets / "insurance-households.csv", datasets / "insurance-ties.csv"
    households, ties = map(pd.read_csv, paths)
    ties, arm = ties[ties.source != ties.target], households.set_index("household").arm
    share = (ties.source.map(arm) - arm.mean()).fillna(0).groupby(ties.target).mean()
    households["share"] = households.household.map(share).fillna(0)
    fit = smf.ols("bought ~ arm + share", households).fit(cov_type="HC2")
    options = ["--user", "household", "--arm", "arm", "--control", "0", "--metric", "bought", "--ties", paths[1]]
    *_, found = json.loads(spillover("analyze", paths[0], *options, "--json").out)
    total = fit.t_test("arm + share")
    assert abs(found["direct_effect"] - fit.params["arm"]) < fit.bse["arm"]
    assert abs(found["spillover_effect"] - fit.params["share"]) < fit.bse["share"]
    assert abs(found["effect"] - total.effect.item()) < total.sd.item()
    assert "155 of 4,777" in found["note"]


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / name for name in ("users.csv", "ties.csv", "contacts.txt")]
    USERS.to_csv(paths[0], index=False)
    TIES.set_axis(["from", "to", "timestamp"], axis=1).iloc[:, ::-1].to_csv(paths[1], index=False)
    seconds = (CONTACTS.time - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
    CONTACTS.assign(time=seconds).to_csv(paths[2], sep=" ", header=False, index=False)
    return paths


def test_the_command_adds_the_effect_at_full_rollout_to_the_readout(files, spillover, expected):
    asked = "analyze", files[0], *OPTIONS, "--ties", files[1], "--contacts", files[2]
    [alone] = json.loads(spillover("analyze", files[0], *OPTIONS, "--json").out)
    readout, launch = json.loads(spillover(*asked, "--json").out)
    assert readout == alone and set(readout) < set(launch)
    assert (launch["method"], launch["headline"], launch["design"]) == ("full_rollout", False, "user")
    assert launch["effect"] == pytest.approx(expected.effect[0], rel=1e-9)
    printed = spillover(*asked)
    assert all(f"{row['effect']:.4g}" in printed.out for row in (readout, launch))
    assert launch["assumption"] in printed.out
    assert "from is taken as the source" in printed.err and "column 3 as the time" in printed.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,weight\n1,2,1\n2,3,-1\n", "ties.csv, line 3: the weight is negative"),
        ("source,target,weight\n1,2,1\n2,3,many\n", 'ties.csv, line 3: weight is "many"'),
        ("source,target,time\n1,2,2026-03-01\n2,3,soon\n", 'ties.csv, line 3: the time "soon"'),
        ("source,target,time\n1,2,03/04/2026\n", "Set --time-format"),
        ("left,right\n1,2\n", 'there is no column "source"'),
    ],
)
def test_the_command_names_the_line_of_a_bad_tie(files, spillover, text, message):
    files[1].write_text(text)
    outcome = spillover("analyze", files[0], *OPTIONS, "--ties", files[1])
    assert outcome.code == 1 and message in outcome.err


def test_the_readout_counts_users_with_no_outcome_and_is_withheld_if_they_could_explain_it(files, spillover):
    def analyzed(y, *more):
        USERS.assign(y=y).to_csv(files[0], index=False)
        return spillover("analyze", files[0], *OPTIONS, "--ties", files[1], *more)

    even, _ = json.loads(analyzed(USERS.y.mask(USERS.id < 300), "--json").out)
    means = USERS[USERS.id >= 300].groupby("arm").y.mean()
    assert "300 of 1,500" in even["note"] and even["effect"] == pytest.approx(means["new"] - means["old"])
    assert "Only 1,200 have y." in " ".join(analyzed(USERS.y.mask(USERS.id < 300)).out.split())
    uneven = json.loads(analyzed(WITHOUT_ZEROS, "--json").out)
    assert [(row["status"], row["effect"]) for row in uneven] == [("uneven_gaps", None)] * 2
    assert 'No user of the arm "new" has an outcome' in analyzed(USERS.y.mask(USERS.arm == "new")).err


def test_the_command_says_which_option_is_lacking(files, spillover):
    without_user = "analyze", files[0], *OPTIONS[2:]
    assert "give --cluster, or --user" in spillover(*without_user).err
    assert "--ties needs --user" in spillover(*without_user, "--cluster", "id", "--ties", files[1]).err
    assert "--contacts needs --ties" in spillover(*without_user, "--user", "id", "--contacts", files[2]).err
