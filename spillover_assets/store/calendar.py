"""The first day that is not forgotten, and the time zone in which the stored days were cut."""

from datetime import date

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.engine import Engine


def forgotten_before(engine: Engine) -> date:
    """The first day that `spillover forget` has left."""
    return engine.read("FROM bookkeeping.retention")[0]["forgotten_before"] or date.min


def note_timezone(engine: Engine, project: ProjectFile) -> None:
    """Refuses a new time zone while there are expired events, whose days were cut in the old one."""
    stored = engine.read("FROM bookkeeping.retention")[0]["timezone"]
    if stored == project.timezone:
        return
    sql = "SELECT max(day) + 1 AS day FROM bookkeeping.file_days JOIN bookkeeping.loaded_days USING (day) WHERE expired"
    if stored and (day := engine.read(sql)[0]["day"]):
        raise SpilloverError(
            f"spillover.yaml: timezone was {stored}, and files from before {day} have expired, so their events cannot "
            f"be cut into days again. Nothing was changed. Undo the edit, or first use spillover forget --before {day}."
        )
    engine.execute("UPDATE bookkeeping.retention SET timezone = $zone", zone=project.timezone)
