"""Makes and runs the demo, a synthetic social product whose true effect is known."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from spillover_assets.api.project import open_project
from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.helpers.files import replacing
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.decision.facts import Facts
from spillover_assets.stages.decision.standing import shown_facts
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Progress, Row

if TYPE_CHECKING:
    from spillover_assets.studies.demo.history import Flags, TrueEffect
    from spillover_assets.studies.demo.project import Demo

_READOUT = "effect", "ci_low", "ci_high", "relative_effect", "relative_ci_low", "relative_ci_high"
_LINE = "full_rollout_"
"""How the columns of `interference` begin that hold the line through the two designs."""
_ABOUT_THE_LINE = "assumption", "status", "note"


def demo_of_checkout(folder: Path) -> Path | None:
    """Returns the folder of the demo if `folder` is a checkout of this package and no project, and else None."""
    is_checkout = (folder / "workspace.yaml").exists() and (folder / "spillover_assets").is_dir()
    return folder / "demo" if is_checkout and not (folder / FILE_NAME).exists() else None


def run_demo(folder: Path, users: int, seed: int, progress: Progress) -> dict[str, Any]:
    """Writes the demo project and runs it to its end, or does what is left. Returns each estimate beside the truth.

    The experiment's days are simulated only once the pipeline has said who gets the feature.
    """
    from spillover_assets.studies.demo.figure import picture
    from spillover_assets.studies.demo.project import END, EXPERIMENT, LAUNCH, LAUNCH_DAY, start_demo

    demo = start_demo(folder, users, seed)
    project = open_project(folder, progress)
    # Nobody was served the demo's arms, so they may be drawn again once its warehouse has been deleted.
    unassigned = [each.experiment for each in project.experiments() if each.state == "planned"]
    warnings = project.run(through=LAUNCH - DAY, replace_assignment=unassigned).warnings
    progress("Simulating the experiment from its assignment")
    treated = play_experiment(demo, project.settings)
    warnings += project.run().warnings
    with open_warehouse(project.settings) as engine:
        events = engine.query("SELECT count(*) AS events FROM interactions")["events"][0].as_py()
        facts = shown_facts(engine, project.settings, EXPERIMENT)
        metrics = [_beside_truth(facts, metric, true) for metric, true in demo.truth(treated).items()]
        cap = facts.assignment.cap
    with replacing(plot := folder / "reports" / "estimates_and_truth.png") as draft:
        draft.write_bytes(picture(metrics))
    return {
        "data": "synthetic",
        "users": (everyone := int(demo.growth.users_under(treated).sum())),
        "newcomers": everyone - int(demo.growth.there_before(LAUNCH_DAY).sum()),
        "events": events,
        "experiment": EXPERIMENT,
        "days": (END - LAUNCH).days + 1,
        "max_cluster_size": cap,
        "report": folder / "reports" / f"{EXPERIMENT}.html",
        "plot": plot,
        "metrics": metrics,
        "warnings": warnings,
    }


def play_experiment(demo: "Demo", project: ProjectFile) -> "Flags":
    """Logs the experiment's days under the stored assignment, and returns who was served the feature."""
    [name] = project.experiments
    with open_warehouse(project) as engine:
        layout = read_frozen(engine, name).layout
        clusters = dict(engine.execute("SELECT user_id, cluster_id FROM populations").fetchall())
    assert layout is not None
    demo.write_experiment(treated := demo.treated_by(layout, clusters))
    return treated


def _beside_truth(facts: Facts, metric: str, true: "TrueEffect") -> Row:
    """The metric's effect at full rollout, each design's readout, the comparison of the two designs, and the truth.

    The comparison is of the members. The rest is of members and newcomers together.
    """
    key = metric, "treatment"
    readouts = {result.row["design"]: result.row for result in facts.all_results if result.key == key}
    compared, launch = facts.interference[key], facts.launches[key].row
    of_line = {name: name.removeprefix(_LINE) for name in compared if name.startswith((_LINE, *_ABOUT_THE_LINE))}
    return {
        **compared,
        **{name: launch[column] for name, column in of_line.items()},
        "two_design_line": {column: compared[name] for name, column in of_line.items()},
        **{f"{design}_relative_effect": row["relative_effect"] for design, row in readouts.items()},
        "true_effect": true.effect,
        "true_relative_effect": true.relative_effect,
        **{f"by_{design}": {name: row[name] for name in _READOUT} for design, row in readouts.items()},
        "launch": launch,
    }
