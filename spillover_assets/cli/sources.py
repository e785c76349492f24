"""spillover sources"""

from dataclasses import asdict, astuple
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from spillover_assets.cli.options import AsJson, ProjectFolder
from spillover_assets.cli.output import print_json, print_table, working_on
from spillover_assets.errors import SpilloverError, first_few


class Answer(StrEnum):
    KEEP = "keep"
    DROP = "drop"


def command(
    answer: Annotated[
        Answer | None, typer.Argument(help="keep lets the events of some parts count, and drop sets them aside.")
    ] = None,
    patterns: Annotated[
        list[str] | None, typer.Argument(metavar="[PATTERN]...", help="The parts, as in 'logs/2026-03-0*'.")
    ] = None,
    project: ProjectFolder = Path(),
    as_json: AsJson = False,
) -> None:
    """List the files and other parts that the events came from, or settle whether the events of some stay."""
    if answer and not patterns:
        raise SpilloverError(f"Name the parts, as in: spillover sources {answer} 'logs/2026-03-0*'")
    with working_on(project, "Comparing the warehouse with the sources") as opened:
        parts = (opened.keep if answer is Answer.KEEP else opened.drop)(*patterns) if patterns else None
        found = None if parts else opened.sources()
    if as_json:
        print_json(asdict(found) if found else {"parts": parts})
    elif parts:
        fate = "count" if answer is Answer.KEEP else "are set aside, and spillover sources keep brings them back"
        print(f"From the next run on, the events of {first_few(parts)} {fate}.")
    elif found:
        print_table(["Source", "Part", "From", "To", "Events", "State"], list(map(astuple, found.parts)))
        for problem in found.problems:
            print(f"The next run will fail: {problem}")
