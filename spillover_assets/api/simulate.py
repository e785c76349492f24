"""The paper's simulation study."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from spillover_assets.api.files import check_plot_name, save_plot
from spillover_assets.studies.simulate.figure import study_figure
from spillover_assets.studies.simulate.study import run_study, summarise


def simulate(
    users: int = 10_000,
    runs: int = 30,
    seed: int = 0,
    plot: str | Path | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> pd.DataFrame:
    """Measures how much of the bias from spillover a cluster design removes, as `spillover simulate` does.

    Args:
        users: The number of users in each network.
        runs: The number of experiments for each network, split and level of WGSR.
        seed: Seeds the networks, assignments and outcomes.
        plot: A .png, .svg or .pdf file to draw the study in.
        progress: Called with a description of each step.

    Returns:
        The paper's table, with a row for each split and network.
    """
    if plot:
        check_plot_name(Path(plot))
        Path(plot).parent.mkdir(parents=True, exist_ok=True)
    experiments = run_study(users, runs, seed, progress)
    summary = summarise(experiments)
    if plot:
        save_plot(study_figure(experiments, summary), Path(plot))
    return summary
