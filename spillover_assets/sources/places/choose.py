"""Which kind of place a source names."""

from spillover_assets.config.addresses import is_remote
from spillover_assets.config.sources import Source, Stored
from spillover_assets.sources.places.base import Home, Place
from spillover_assets.sources.places.databases.table import DatabaseTable
from spillover_assets.sources.places.folder import local_path
from spillover_assets.sources.places.iceberg import CatalogTable
from spillover_assets.sources.places.local import Local
from spillover_assets.sources.places.objects import Objects


def place_of(source: Stored, home: Home) -> Place:
    """No server is contacted until the place is asked for its parts."""
    if isinstance(source, Source) and source.database:
        return DatabaseTable(source, home)
    if isinstance(source, Source) and source.catalog:
        return CatalogTable(source, home)
    return (Objects if is_remote(source.path) or is_remote(local_path(home.folder, source.path)) else Local)(
        source, home
    )
