"""spillover demo"""

import shlex
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_table, progress, warn

USERS = 20_000


def command(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="A new or empty folder.")] = Path("demo"),
    users: Annotated[int, typer.Option(min=1000, max=1_000_000, help="Users of the synthetic product.")] = USERS,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the users and what they do.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Make a synthetic social product with a known effect, run everything, and print estimate beside truth."""
    from spillover_assets.api.demo import run_demo

    with progress("Making a synthetic social product") as say:
        results = run_demo(folder, users, seed, say)
    for warning in results.pop("warnings"):
        warn(warning)
    if as_json:
        print_json(results)
    else:
        _print(results, shlex.quote(str(folder)))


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
