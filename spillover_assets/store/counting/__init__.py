"""The one interface through which stages count events: totals by user, sums by pair and flows between groups."""

from datetime import date

from spillover_assets.store.counting.in_sql import Counts
from spillover_assets.warehouse.engine import Engine


def counts_of(engine: Engine, first: date, last: date) -> Counts:
    """Returns the counts of the events from `first` to `last`, in the quickest way that the engine's storage allows."""
    if not engine.is_numbered:
        return Counts(engine, first, last)
    from spillover_assets.store.counting.in_arrays import ArrayCounts  # Numba takes long to import

    return ArrayCounts(engine, first, last)
