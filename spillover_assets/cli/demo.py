"""spillover demo"""

import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_table, progress, warn

if TYPE_CHECKING:
    from spillover_assets.studies.demo.project import Demo
    from spillover_assets.warehouse.engine import Progress

USERS = 20_000


def command(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="A new or empty folder.")] = Path("demo"),
    users: Annotated[int, typer.Option(min=1000, max=1_000_000, help="Users of the synthetic product.")] = USERS,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the users and what they do.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Make a synthetic social product with a known effect, run everything, and print estimate beside truth."""
    with progress("Making a synthetic social product") as say:
        results = _results(make_demo(folder, say, users, seed))
    if as_json:
        print_json(results)
    else:
        _print(results, shlex.quote(str(folder)))


def make_demo(folder: Path, say: "Progress", users: int = USERS, seed: int = 0) -> "Demo":
    """Writes the demo project and runs it to its end. Called again on its folder, it does only what is left.

    The experiment's days are simulated only once the pipeline has said who gets the feature.
    """
    from spillover_assets.assets.runner import catch_up
    from spillover_assets.config.load import load_project
    from spillover_assets.config.project import DAY
    from spillover_assets.studies.demo.project import LAUNCH, start_demo
    from spillover_assets.warehouse.connection import open_warehouse

    demo = start_demo(folder, users, seed)
    project = load_project(folder)
    before = catch_up(project, LAUNCH - DAY, say)
    say("Simulating the experiment from its assignment")
    with open_warehouse(project, say) as engine:
        treated = engine.query("SELECT user_id FROM assignments WHERE arm = 'treatment'")
    demo.write_experiment(treated["user_id"].to_pylist())
    for done in before.done + catch_up(project, progress=say).done:
        for warning in done.warnings:
            warn(warning)
    return demo


def _results(demo: "Demo") -> dict[str, Any]:
    from spillover_assets.config.load import load_project
    from spillover_assets.studies.demo.project import END, EXPERIMENT, LAUNCH
    from spillover_assets.warehouse.connection import open_warehouse
    from spillover_assets.warehouse.publish import report_path

    project = load_project(demo.folder)
    with open_warehouse(project) as engine:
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
        "report": demo.folder / report_path(project, EXPERIMENT).relative_to(project.folder),
        "metrics": [
            found[metric] | {"true_effect": true.effect, "true_relative_effect": true.relative_effect}
            for metric, true in demo.truth().items()
        ],
    }


def _print(results: dict[str, Any], folder: str) -> None:
    first = results["metrics"][0]
    _paragraph(
        f"SYNTHETIC DATA: {results['users']:,} users and {results['events']:,} events. A new share panel makes people "
        "share more, and a share prompts its receiver to watch, reply and pass it on. The panel was tested for "
        f"{results['days']} days, by user and by cluster at once."
    )
    header = "Lift in", "By user", "By cluster", "Full rollout (95% CI)", "Truth"
    print_table(header, map(_cells, results["metrics"]))
    _paragraph(
        "By user, the panel's shares reach control as often as treatment, so what they set off cancels out. "
        f"By cluster, the arms differ in {first['cluster_exposure_contrast']:.0%} of their exposure to it. "
        "Full rollout extends the line through both designs to 100%, and assumes that spillover is linear in "
        "exposure. Truth is these same users with the panel for all, against none."
    )
    print(f"\nThe report:     {results['report']}")
    print(f"The pipeline:   spillover ui -p {folder}")
    print(f"Other designs:  spillover plan {results['experiment']} -p {folder}")
    print("Your own log:   spillover init DIR --from FILE")


def _cells(row: dict[str, Any]) -> list[str]:
    def percent(name: str) -> str:
        return "" if row[name] is None else f"{row[name]:+z6.1%}"

    full = row["status"]
    if row["full_rollout_relative_effect"] is not None:
        low, high = (percent(f"full_rollout_relative_ci_{end}").strip() for end in ("low", "high"))
        full = f"{percent('full_rollout_relative_effect')} ({low}, {high})"
    by_user, by_cluster, truth = (percent(f"{name}_relative_effect") for name in ("user", "cluster", "true"))
    return [row["metric"], by_user, by_cluster, full, truth]


def _paragraph(text: str) -> None:
    print(textwrap.fill(text, 79))
