"""Short names for settings and inputs, which change when they do, and samples drawn by hash."""

import hashlib
import json
from typing import Any

from spillover_assets.warehouse.engine import Engine


def digest(*parts: Any) -> str:
    return hashlib.blake2b(json.dumps(parts, default=str).encode(), digest_size=12).hexdigest()


def hash_below(engine: Engine, md5: str, share: float) -> str:
    """A condition on the SQL `md5` that holds for this share of its values, and alike on both engines."""
    return "true" if share >= 1 else f"{md5} < {engine.bind(format(int(share * 16**12), '012x'))}"
