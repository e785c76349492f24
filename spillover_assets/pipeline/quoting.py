"""Keeps users' data out of the messages that Dagster stores, since its history may be outside the project's folder."""

import json
import re
from collections.abc import Callable

from spillover_assets.config.project import ProjectFile


def without_cells(project: ProjectFile) -> Callable[[str], str]:
    """Returns a function that empties each quotation in a message, unless it is a name from the project file.

    For example, `the time "ann@example.org" of "share"` becomes `the time "…" of "share"`.
    """
    settings = json.dumps(project.model_dump(mode="json"), ensure_ascii=False, default=str)
    return lambda text: re.sub(r'"[^"]*"', lambda quoted: quoted[0] if quoted[0] in settings else '"…"', text)
