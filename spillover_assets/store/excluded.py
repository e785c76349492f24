"""Who meets a condition on the users file, such as `exclude`."""

from functools import lru_cache
from pathlib import Path

import pyarrow as pa

from spillover_assets.config.experiments import TableFile
from spillover_assets.config.load import refusal_at
from spillover_assets.config.project import ProjectFile
from spillover_assets.config.yaml_text import Location
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.folder import file_stamp
from spillover_assets.store.source_files import table_path


def excluded_ids(project: ProjectFile) -> pa.Array:
    """Returns the ids of the users who meet `exclude`, in order. There are none if the project lacks that key."""
    if not (project.exclude and project.users):
        return pa.array([], pa.string())
    return who_meets(project, project.exclude, ("exclude",), may_be_nobody=True)


def who_meets(project: ProjectFile, text: str, key: Location, may_be_nobody: bool) -> pa.Array:
    """Returns the ids of the listed users who meet the condition that the project file has at `key`, in order."""
    assert project.users is not None
    path = table_path(project, project.users, "users")
    try:
        return _meeting(text, project.users, project.timezone, path, file_stamp(path), may_be_nobody)
    except SpilloverError:
        raise
    except ValueError as error:
        raise refusal_at(project, key, str(error)) from None


@lru_cache(maxsize=4)
def _meeting(text: str, file: TableFile, timezone: str, path: Path, _stamp: str, may_be_nobody: bool) -> pa.Array:
    """It reads the file itself, to find a mistake before anything is stored."""
    from spillover_assets.sources.population import users_meeting

    return users_meeting(text, file, path, timezone, may_be_nobody).sort()
