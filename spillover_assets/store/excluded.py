"""Who meets `exclude`, which is a condition on the users file."""

from functools import lru_cache
from pathlib import Path

import pyarrow as pa

from spillover_assets.config.experiments import TableFile
from spillover_assets.config.load import refusal_at
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.folder import file_stamp
from spillover_assets.store.source_files import table_path


def excluded_ids(project: ProjectFile) -> pa.Array:
    """Returns the ids of the users who meet `exclude`, in order. There are none if the project lacks that key."""
    if not (project.exclude and project.users):
        return pa.array([], pa.string())
    path = table_path(project, project.users, "users")
    try:
        return _meeting(project.exclude, project.users, project.timezone, path, file_stamp(path))
    except SpilloverError:
        raise
    except ValueError as error:
        raise refusal_at(project, ("exclude",), str(error)) from None


@lru_cache(maxsize=1)
def _meeting(text: str, file: TableFile, timezone: str, path: Path, _stamp: str) -> pa.Array:
    from spillover_assets.sources.population import users_meeting

    return users_meeting(text, file, path, timezone, may_be_nobody=True).sort()
