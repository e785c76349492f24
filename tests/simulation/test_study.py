import json

import pytest

from spillover_assets.studies.simulate.study import run_study, summarise

# The paper's table, by degree: the effect observed by cluster, and the true effect.
PAPER = {4: (1.215, 1.24), 10: (1.528, 1.6), 20: (2.044, 2.2)}


@pytest.fixture(scope="module")
def summary():
    return summarise(run_study(runs=12))


@pytest.mark.slow
def test_the_study_gives_the_papers_effects_and_bias_reduction(summary):
    assert len(summary) == 6
    for row in summary.itertuples():
        assert (row.cluster_effect, row.true_effect) == pytest.approx(PAPER[row.degree], abs=0.03)
        assert row.user_effect == pytest.approx(1, abs=0.03)
        assert 0.84 <= row.bias_reduction <= 0.92


@pytest.mark.slow
def test_extrapolating_on_the_contrast_finds_the_truth_for_both_splits(summary):
    truth = [PAPER[degree][1] for degree in summary["degree"]]
    assert list(summary["extrapolated_on_exposure_contrast"]) == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_small_traffic_flatters_wgsr_so_that_extrapolating_on_it_falls_short(summary):
    halves, tenths = (summary[summary["split"] == split] for split in ("50/50", "10/10"))
    assert list(halves["cluster_wgsr"]) == pytest.approx([0.95, 0.94, 0.94], abs=0.015)
    assert halves["error_on_wgsr"].abs().max() < 0.015
    assert tenths["cluster_wgsr"].min() > 0.97
    assert tenths["error_on_wgsr"].max() < -0.04


@pytest.mark.slow
def test_simulate_prints_the_same_figures_for_a_seed_and_draws_its_plot(spillover, tmp_path):
    arguments = "simulate", "--runs", 2, "--users", 1000, "--plot", tmp_path / "plots" / "study.png"
    table, figures = spillover(*arguments), spillover(*arguments, "--json")
    assert (table.code, figures.code) == (0, 0)
    assert all(f"{row['cluster_effect']:.3f}" in table.out for row in json.loads(figures.out)["summary"])
    assert (tmp_path / "plots" / "study.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_refuses_a_plot_that_it_cannot_draw(spillover, tmp_path):
    outcome = spillover("simulate", "--plot", tmp_path / "study.docx")
    assert outcome.code == 1
    assert "study.docx" in outcome.err
