"""Short names for settings and inputs, which change when they do."""

import hashlib
import json
from typing import Any


def digest(*parts: Any) -> str:
    return hashlib.blake2b(json.dumps(parts, default=str).encode(), digest_size=12).hexdigest()
