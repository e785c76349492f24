"""spillover run"""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spillover_assets.cli.options import AsJson, ProjectFolder, date_option
from spillover_assets.cli.output import print_json, warn, working_on

if TYPE_CHECKING:
    from spillover_assets.pipeline.work import Done


def command(
    project: ProjectFolder = Path(),
    through: Annotated[datetime | None, date_option("Use no events after this day.")] = None,
    replace_assignment: Annotated[
        list[str] | None,
        typer.Option(metavar="EXPERIMENT", help="Discard this experiment's assignment and readouts, and draw afresh."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Materialise what is missing or stale, through Dagster."""

    def say(done: "Done") -> None:
        if not as_json:
            print(f"Made {done}", flush=True)
        warn(*done.warnings)

    with working_on(project, "Looking for what is due", in_lines=True) as opened:
        outcome = opened.run(through, replace_assignment or (), on_done=say, keep_open=True)
    warn(*outcome.notices)
    if as_json:
        print_json(
            {"runs": [{"stages": [done.stage], **vars(done)} for done in outcome.done], "notices": outcome.notices}
        )
    elif not outcome.done:
        print("Nothing to do: all that the data allows is up to date.")
    elif any(done.stage == "report" for done in outcome.done):
        print(f"The tables are in {project / 'results.duckdb'}, and the reports in {project / 'reports'}.")
