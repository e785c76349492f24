"""spillover demo"""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_paragraph, print_table, progress, warn

USERS = 20_000


def command(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="A new or empty folder.")] = Path("demo"),
    users: Annotated[int, typer.Option(min=1000, max=1_000_000, help="Users that the product can grow to.")] = USERS,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the users, their arms and their acts.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Make a synthetic social product with a known effect, run everything, and print estimate beside truth."""
    from spillover_assets.api.demo import run_demo

    with progress("Making a synthetic social product") as say:
        results = run_demo(folder, users, seed, say)
    warn(*results.pop("warnings"))
    if as_json:
        print_json(results)
    else:
        _print(results, shlex.quote(str(folder)))


def _print(results: dict[str, Any], folder: str) -> None:
    first = results["metrics"][0]
    print_paragraph(
        f"SYNTHETIC DATA: {results['users']:,} users and {results['events']:,} events, in a product that has group "
        "chats and grows by invitation. A new share panel makes people share and invite more, and a share prompts its "
        f"receiver to watch, reply and pass it on. The panel was tested for {results['days']} days, by user and by "
        f"cluster at once. The figures include the {results['newcomers']:,} who signed up meanwhile."
    )
    header = "Lift in", "By user", "By cluster", "Full rollout (95% CI)", "Truth"
    print_table(header, map(_cells, results["metrics"]))
    print_paragraph(
        "By user, the panel's shares reach control as often as treatment, so what they set off cancels out. "
        f"By cluster, the arms differ in {first['cluster_exposure_contrast']:.0%} of their exposure to it. "
        "Full rollout estimates what a launch would do, "
        "by comparing users who by chance had more or fewer treated friends. "
        "Truth is this same product with the panel for all, against none. "
        "This is one draw, so each figure is off by chance too: --seed gives another."
    )
    launches = [row["launch"] for row in results["metrics"]]
    for note in dict.fromkeys(launch["note"] for launch in launches if launch["note"]):
        metrics = (row["metric"] for row in results["metrics"] if row["launch"]["note"] == note)
        print_paragraph(f"{', '.join(metrics)}: {note}")
    print(f"\nThe report:     {results['report']}")
    print(f"The picture:    {results['plot']}")
    print(f"The pipeline:   spillover ui -p {folder}")
    print(f"Other designs:  spillover plan {results['experiment']} -p {folder}")
    print("Your own log:   spillover init DIR --from FILE")


def _cells(row: dict[str, Any]) -> list[str]:
    def percent(share: float | None) -> str:
        return "" if share is None else f"{share:+z6.1%}"

    launch = row["launch"]
    full = "no relative figure" if launch["status"] == "ok" else f"withheld: {launch['status']}"
    if launch["relative_ci_low"] is not None:
        low, high = (percent(launch[f"relative_ci_{end}"]).strip() for end in ("low", "high"))
        full = f"{percent(launch['relative_effect'])} ({low}, {high})"
    by_user, by_cluster, truth = (percent(row[f"{name}_relative_effect"]) for name in ("user", "cluster", "true"))
    return [row["metric"], by_user, by_cluster, full, truth]
