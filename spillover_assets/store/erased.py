"""Recognises the people who were erased, by salted hashes of their ids, so that no source brings them back."""

from spillover_assets.warehouse.engine import Engine

ERASED = "bookkeeping.erased"


def anyone_erased(engine: Engine) -> bool:
    """Returns whether `forget` has ever erased a user from this warehouse."""
    return bool(engine.read(f"SELECT 1 FROM {ERASED} LIMIT 1"))


def without_erased(engine: Engine, relation: str) -> str:
    """Returns a relation, for use after FROM, with the rows of `relation` whose source and target are not erased."""
    if not anyone_erased(engine):
        return relation
    hashes = engine.upload(engine.read_arrow(f"SELECT salt, hash FROM {ERASED}"))
    erased = f"md5(concat((SELECT min(salt) FROM {hashes}), {{}})) IN (SELECT hash FROM {hashes})"
    source, target = erased.format("source"), erased.format("coalesce(target, source)")
    return engine.scratch(f"SELECT * FROM {relation} WHERE NOT {source} AND NOT {target}")
