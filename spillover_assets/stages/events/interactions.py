"""The stage that stores the events of some days."""

from spillover_assets.pipeline.checks import Blocked
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.gaps import write_gaps
from spillover_assets.stages.events.properties import refuse_misread_properties
from spillover_assets.store.load import LOADED, load, unload
from spillover_assets.store.pieces import STORED, of_days
from spillover_assets.warehouse.engine import Engine


def _clear(engine: Engine, scope: Scope) -> None:
    unload(engine, scope.days)
    engine.delete("property_gaps", day=scope.days)


@stage(
    per=Per.PROJECT_DAY,
    version=1,
    tables=["interactions", LOADED, STORED, "property_gaps"],
    merges=True,
    clears=_clear,
    content=lambda scope, arrival: [scope.day, arrival.content(scope.day)],
    waits=lambda scope, arrival: None if arrival.reaches(scope.day) else arrival.why_missing(scope.day),
    guard=refuse_misread_properties,
)
def interactions(engine: Engine, scope: Scope) -> None:
    """One row for each event in the sources. Rows that cannot be read are in `rejected_rows`."""
    if failed := interactions.blockers(engine, scope):
        raise Blocked("No events were loaded.", failed)
    load(engine, scope.project, scope.days)
    engine.delete("property_gaps", day=scope.days)
    write_gaps(engine, scope.project, of_days(engine, scope.days))
