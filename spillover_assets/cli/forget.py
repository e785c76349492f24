"""spillover forget"""

import sys
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spillover_assets.cli.options import AsJson, ProjectFolder, date_option
from spillover_assets.cli.output import print_json, warn
from spillover_assets.errors import first_few
from spillover_assets.helpers.words import counted

if TYPE_CHECKING:
    from spillover_assets.api.forget import Forgetting


def command(
    before: Annotated[datetime | None, date_option("The first day whose events are kept.")] = None,
    user: Annotated[list[str] | None, typer.Option(metavar="ID", help="A person to erase. It may be repeated.")] = None,
    users: Annotated[
        Path | None, typer.Option(metavar="FILE", help="People to erase: one id a line, or a column user_id.")
    ] = None,
    project: ProjectFolder = Path(),
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be deleted.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first, as it does on a terminal.")] = False,
    as_json: AsJson = False,
) -> None:
    """Delete old events, or erase people, from the project's folder for good."""
    from spillover_assets.api.forget import ids_in_file
    from spillover_assets.api.project import open_project

    def confirm(plan: "Forgetting") -> bool:
        print(_in_words(plan), file=sys.stderr if as_json else sys.stdout, flush=True)
        if plan.out_of_date:
            warn(
                f"A run would still change {first_few(plan.out_of_date)}. Use spillover run first to keep that change."
            )
        if plan.unknown:
            warn(f"The warehouse has no row of {first_few(plan.unknown)}. Check that the logs write the id so.")
        return not dry_run and (yes or not sys.stdin.isatty() or typer.confirm("Delete them?", err=True))

    opened = open_project(project)
    people = [*(user or ()), *(ids_in_file(opened.settings, users) if users else ())] if user or users else None
    done = opened.forget(before, confirm, users=people)
    warn(*done.warnings)
    if as_json:
        print_json(asdict(done))
    elif done.deleted and not before:
        print("Erased. Use spillover run to redo the live results without them.")
    elif done.deleted:
        print(f"Deleted. warehouse.duckdb is {done.bytes_freed / 1e6:,.1f} MB smaller.")
    else:
        print("Nothing was deleted.")


def _in_words(plan: "Forgetting") -> str:
    days = f" of {plan.days[0]} to {plan.days[-1]}" if plan.days else ""
    if not plan.before:
        return (
            f"This will erase {counted(plan.users, 'user')}, with {plan.events:,} events{days} that "
            "they sent or received.\nThey will never be loaded again. Final results and everyone else's arm stay."
        )
    snapshots = f"the snapshots of {first_few(plan.snapshots)}" if plan.snapshots else "no snapshot"
    lines = [
        f"This will delete {plan.events:,} events{days}, and {snapshots}.",
        f"No event from before {plan.before} will be loaded again. Assignments and results stay.",
    ]
    if plan.final:
        lines.append(f"The results of {first_few(plan.final, 20)} become final, and are never recomputed.")
    return "\n".join(lines)
