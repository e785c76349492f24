"""Makes and runs the demo, a synthetic social product whose true effect is known."""

from pathlib import Path
from typing import Any

from spillover_assets.api.project import open_project
from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.project import DAY
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Progress


def demo_of_checkout(folder: Path) -> Path | None:
    """A checkout of this package is no project itself, so the UI serves the demo inside it."""
    is_checkout = (folder / "workspace.yaml").exists() and (folder / "spillover_assets").is_dir()
    return folder / "demo" if is_checkout and not (folder / FILE_NAME).exists() else None


def run_demo(folder: Path, users: int, seed: int, progress: Progress) -> dict[str, Any]:
    """Writes the demo project and runs it to its end, or does what is left. Returns each estimate beside the truth.

    The experiment's days are simulated only once the pipeline has said who gets the feature.
    """
    from spillover_assets.studies.demo.project import END, EXPERIMENT, LAUNCH, start_demo

    demo = start_demo(folder, users, seed)
    project = open_project(folder, progress)
    warnings = project.run(through=LAUNCH - DAY).warnings
    progress("Simulating the experiment from its assignment")
    assigned = project.table("assignments")
    demo.write_experiment(assigned.user_id[assigned.arm == "treatment"].tolist())
    warnings += project.run().warnings
    with open_warehouse(project.settings) as engine:
        events = engine.query("SELECT count(*) AS events FROM interactions")["events"][0].as_py()
        rows = engine.read(
            """
            SELECT interference.*, by_user.relative_effect AS user_relative_effect,
                by_cluster.relative_effect AS cluster_relative_effect
            FROM interference
                JOIN readouts AS by_user USING (experiment, day, metric, arm, method)
                JOIN readouts AS by_cluster USING (experiment, day, metric, arm, method)
            WHERE day = $day AND by_user.design = 'user' AND by_cluster.design = 'cluster'
            """,
            day=END,
        )
    found = {row["metric"]: row for row in rows}
    return {
        "data": "synthetic",
        "users": demo.society.size,
        "events": events,
        "experiment": EXPERIMENT,
        "days": (END - LAUNCH).days + 1,
        "report": folder / "reports" / f"{EXPERIMENT}.html",
        "metrics": [
            found[metric] | {"true_effect": true.effect, "true_relative_effect": true.relative_effect}
            for metric, true in demo.truth().items()
        ],
        "warnings": warnings,
    }
