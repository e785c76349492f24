"""Calls to a server or a library that may fail. Passing faults are retried, and any other becomes one message."""

import errno
import importlib
import re
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

from spillover_assets.config.addresses import scrubbed
from spillover_assets.errors import SpilloverError

Result = TypeVar("Result")

PAUSES = (1.0, 2.0, 4.0)
"""The seconds to wait before each further try."""

_TIME_OUT = r"timed? ?out|timeout"
_LASTING = {
    r"equality deletes": "Compact the table with the engine that writes it, which applies those deletes.",
    r"read-only|readonly": "A source is only ever read, so its query must not write.",
    r"PermissionError|password|authenticat|credential|permission denied|pg_hba|Forbidden|Unauthorized": (
        "Check the user, the password or keys, and what they may read."
    ),
    r"FileNotFoundError|does not exist|no such|unable to open": "Check the address and the names in it.",
    r"syntax error": "Check the query.",
}
_PASSING = (
    r"connect|closed|reset by|broken pipe|shutting down|starting up|terminating|recovery|too many|slow ?down|throttl"
    r"|unavailable|internal ?(server )?error|bad gateway|locked|busy|payload|incomplete|cut short|temporar|\b50[0234]\b"
)


def imported(module: str, extra: str, name: str) -> ModuleType:
    """Imports a library that comes with an optional extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SpilloverError(
            f"{name} needs the package {module.partition('.')[0].replace('_', '-')}. Install the extra {extra}, "
            f"as in pip install '.[{extra}]' in a checkout of spillover-assets."
        ) from None


class Caller:
    """Makes calls on behalf of one source, whose secrets are in `address`, `options` and `query`."""

    def __init__(self, name: str, address: str, options: dict[str, Any], query: str | None = None) -> None:
        self.name, self._secrets = name, (address, options, query)

    def __call__(self, action: Callable[[], Result]) -> Result:
        for tries, pause in enumerate([*PAUSES, None], start=1):
            try:
                return action()
            except SpilloverError:
                raise
            except Exception as error:  # each client has errors of its own
                if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                    raise
                kind, cause = type(error).__name__, scrubbed(str(error), *self._secrets)
            cure, most_tries = _diagnosis(f"{kind} {cause}")
            if pause is None or tries >= most_tries:
                break
            time.sleep(pause)
        # Raised out here, the error does not carry the client's own along, which may quote a password.
        after = f" in {tries} tries" if tries > 1 else ""
        raise SpilloverError(
            f"{self.name} could not be read{after}: {_shortened(kind, cause)}. {cure} What is stored stays as it is."
        )


def _diagnosis(text: str) -> tuple[str, int]:
    """The cure, and how many tries are worth making. A time-out has taken long already."""
    for pattern, cure in _LASTING.items():
        if re.search(pattern, text, re.IGNORECASE):
            return cure, 1
    if re.search(_TIME_OUT, text, re.IGNORECASE):
        return "Check the server, or raise timeout_seconds.", 2
    if re.search(_PASSING, text, re.IGNORECASE):
        return "Check that the server is up, and run again.", len(PAUSES) + 1
    return "Check the source and its settings.", 1


def _shortened(kind: str, cause: str) -> str:
    """The client's own words, without its prefixes and without its copy of the query."""
    cause = re.split(r"\n\s*(LINE \d|Query was|query:)|\. SQLSTATE", cause, flags=re.IGNORECASE)[0]
    cause = " ".join(re.sub(r"^[A-Z_]+: |\[(libpq|SQLite)\] |(ERROR|FATAL): |\[Errno \d+\] ", "", cause).split())
    if kind == "FileNotFoundError" and " " not in cause:
        return f"{cause} does not exist"
    return cause[:400].rstrip(".?") or kind
