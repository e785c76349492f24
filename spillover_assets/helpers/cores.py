"""The limit that the user sets on threads, which DuckDB and the compiled kernels both keep to."""

import os

from spillover_assets.errors import SpilloverError


def threads_allowed(default: int) -> int:
    given = os.environ.get("SPILLOVER_THREADS", "").strip()
    if given and not (given.isdecimal() and int(given)):
        raise SpilloverError(f'SPILLOVER_THREADS is "{given}". Set it to a whole number, 1 or more, or unset it.')
    return int(given or default)
