"""A project's place in a Dagster deployment: its names there, and the resource that opens its warehouse."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dagster as dg
import duckdb
from dagster_duckdb import DuckDBResource

from spillover_assets.config.load import WAREHOUSE_NAME
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.connection import connect
from spillover_assets.warehouse.engine import Progress, silent

Upstream = str | list[str] | dg.AssetKey | dg.AssetSpec | dg.AssetsDefinition | dg.AssetDep


def as_deps(upstream: Any) -> tuple[dg.AssetDep, ...]:
    """Returns a dependency on each asset that one `Upstream`, or several, name."""
    listed = [upstream] if isinstance(upstream, str | dg.AssetKey | dg.AssetSpec | dg.AssetsDefinition) else upstream
    assets = [key for each in listed for key in (each.keys if isinstance(each, dg.AssetsDefinition) else [each])]
    return tuple(map(dg.AssetDep.from_coercible, assets))


class Warehouse(DuckDBResource):
    """The project's warehouse.duckdb. A connection waits its turn, and migrates the file to the latest format."""

    @classmethod
    def _is_dagster_maintained(cls) -> bool:
        return False

    @contextmanager
    def get_connection(self, progress: Progress = silent) -> Iterator[duckdb.DuckDBPyConnection]:
        with connect(Path(self.database), progress) as connection:
            yield connection


@dataclass(frozen=True)
class Site:
    folder: Path
    prefix: str = ""
    upstream: tuple[dg.AssetDep, ...] = ()
    """The team's own assets that write the project's source files."""

    def __post_init__(self) -> None:
        if not isinstance(self.prefix, str) or not re.fullmatch(r"[A-Za-z0-9_]*", self.prefix):
            raise SpilloverError(
                f'The prefix "{self.prefix}" may hold only the letters A to Z, digits and underscores.'
            )

    def name(self, word: str) -> str:
        """The name of a job, schedule, sensor, op or group."""
        return f"{self.prefix}_{word}" if self.prefix else word

    def key(self, project: ProjectFile, stage: str, experiment: str = "") -> dg.AssetKey:
        return dg.AssetKey(list(filter(None, [self.prefix, experiment and project.slug(experiment), stage])))

    @property
    def warehouse_key(self) -> str:
        return self.name("spillover_warehouse")

    def warehouse(self) -> Warehouse:
        return Warehouse(database=str(self.folder / WAREHOUSE_NAME))
