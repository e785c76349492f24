"""The job that makes all that is missing or stale. Its one step runs the loop, and tells Dagster of each stage.

An asset job could not do this: it takes one range of one calendar, fixed before the run has looked at the files.
"""

from collections.abc import Callable, Mapping
from datetime import date

import dagster as dg

from spillover_assets.assets.leases import lease_resource
from spillover_assets.assets.listener import Herald
from spillover_assets.assets.site import Site
from spillover_assets.assets.steps import begun, working
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.work import Order

THROUGH_TAG = "spillover/through"
STAGES_TAG = "spillover/stages"


def tags_of(order: Order) -> dict[str, str]:
    """Returns the run's tags. An assignment to replace gets none, so that re-executing does not draw it again."""
    tags = {THROUGH_TAG: str(order.through) if order.through < date.max else "", STAGES_TAG: " ".join(order.stages)}
    return {key: value for key, value in tags.items() if value}


def _order_in(tags: Mapping[str, str]) -> Order:
    try:
        through = date.fromisoformat(tags.get(THROUGH_TAG) or str(date.max))
    except ValueError:
        raise SpilloverError(f'The tag {THROUGH_TAG} is "{tags[THROUGH_TAG]}". Write a date as 2026-03-01.') from None
    return Order(through, tags.get(STAGES_TAG, "").split())


def catch_up_job(
    site: Site, project: ProjectFile, work: Callable[[dg.OpExecutionContext], None] | None = None
) -> dg.JobDefinition:
    """Returns the job. A program that has begun the loop itself, and holds the run's lease, gives the step's `work`."""

    def follow_tags(context: dg.OpExecutionContext) -> None:
        with begun(context, site, project, _order_in(context.run.tags)) as loop:
            loop.run(Herald(context, site))

    @dg.op(
        name=site.name("catch_up_stages"),
        out=dg.Out(dg.Nothing),
        required_resource_keys=set() if work else {"run_lease"},
    )
    def stages(context: dg.OpExecutionContext) -> None:
        """Surveys the files, makes each stage that is due, and publishes the results."""
        with working(context):
            (work or follow_tags)(context)

    # The step stores nothing, but Dagster refuses to re-execute from a failure with its own `mem_io_manager`.
    nothing_stored = dg.IOManagerDefinition.hardcoded_io_manager(dg.InMemoryIOManager())

    @dg.job(
        name=site.name("catch_up"),
        executor_def=dg.in_process_executor,
        resource_defs={"io_manager": nothing_stored} | ({} if work else {"run_lease": lease_resource(site.folder)}),
    )
    def job() -> None:
        """Makes every partition that is missing or stale, from events to reports."""
        stages()

    return job
