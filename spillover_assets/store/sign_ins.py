"""Records which users were seen with which anonymous ids. A piece's sign-ins count for as long as the piece does."""

from collections.abc import Collection

import pyarrow as pa

from spillover_assets.store.calendar import forgotten_before
from spillover_assets.store.erased import without_erased
from spillover_assets.store.erasure import erase_visitors
from spillover_assets.store.pieces import ASIDE, COUNTED
from spillover_assets.warehouse.engine import SIGN_INS, Engine


def empty_sign_ins(engine: Engine) -> str:
    """Returns a scratch table for the sign-ins of the files that a survey is about to read."""
    text = "CAST(NULL AS VARCHAR)"
    return engine.scratch(f"SELECT {text} AS source_key, {text} AS file, day, visitor, user_id FROM {SIGN_INS} LIMIT 0")


def store_sign_ins(engine: Engine, found: str, fresh: Collection[tuple[str, str]]) -> None:
    """Stores the sign-ins that a survey has `found`, once the pieces of the `fresh` parts have their numbers."""
    sql = f"SELECT DISTINCT source_key, file, day, piece FROM {COUNTED} WHERE NOT expired AND day >= $first"
    present = engine.read_arrow(sql, first=forgotten_before(engine))
    is_fresh = [
        part in fresh for part in zip(*(present[key].to_pylist() for key in ("source_key", "file")), strict=True)
    ]
    read = engine.upload(present.filter(pa.array(is_fresh, pa.bool_())))
    sql = f"SELECT piece FROM {COUNTED} WHERE day IS NOT NULL UNION SELECT piece FROM {ASIDE}"
    known = engine.upload(engine.read_arrow(sql))
    engine.delete_where(SIGN_INS, f"piece IN (SELECT piece FROM {read}) OR piece NOT IN (SELECT piece FROM {known})")
    erase_visitors(engine, found)
    allowed = without_erased(engine, found)
    engine.insert(
        SIGN_INS, f"SELECT day, piece, visitor, user_id FROM {allowed} JOIN {read} USING (source_key, file, day)"
    )
    engine.drop(*{read, known, found, allowed})


def owners(engine: Engine) -> str:
    """Returns a scratch table with each `visitor` who was seen with exactly one user, and that `owner`."""
    pieces = engine.upload(engine.read_arrow(f"SELECT DISTINCT piece FROM {COUNTED} WHERE day IS NOT NULL"))
    found = engine.scratch(f"""
        SELECT visitor, min(user_id) AS owner FROM {SIGN_INS} JOIN {pieces} USING (piece)
        GROUP BY visitor HAVING min(user_id) = max(user_id)
    """)
    engine.drop(pieces)
    return found
