"""Calls to a server or a library that may fail. A failure becomes one message, without the source's secrets."""

import errno
import importlib
import re
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

from spillover_assets.config.addresses import scrubbed
from spillover_assets.errors import SpilloverError

Result = TypeVar("Result")

_CURES = {
    PermissionError: "Check the keys, and what they may read.",
    FileNotFoundError: "Check the address and the names in it.",
    TimeoutError: "Check the server, or raise timeout_seconds.",
    Exception: "Check the source's settings and its server, and run again.",
}


def imported(module: str, extra: str, name: str) -> ModuleType:
    """Imports a library that comes with an optional extra, on behalf of the source that has this `name`."""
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

    def __call__(self, action: Callable[[], Result], name: str | None = None) -> Result:
        """Returns the action's result. An error names the source, or the part of it that has this `name`."""
        try:
            return action()
        except SpilloverError:
            raise
        except Exception as error:  # each client has errors of its own
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise
            cause = _shortened(type(error).__name__, scrubbed(str(error), *self._secrets))
            cure = next(cure for kind, cure in _CURES.items() if isinstance(error, kind))
        # Raised out here, the error does not carry the client's own along, which may quote a password.
        raise SpilloverError(f"{name or self.name} could not be read: {cause}. {cure} What is stored stays as it is.")


def _shortened(kind: str, cause: str) -> str:
    """Returns the client's own words, without its prefixes, its copy of the query and its backtrace."""
    cause = re.split(r"\n\s*(LINE \d|Query was|query:|0: )|\. SQLSTATE", cause, flags=re.IGNORECASE)[0]
    cause = " ".join(re.sub(r"^[A-Z_]+: |\[(libpq|SQLite)\] |(ERROR|FATAL): |\[Errno \d+\] ", "", cause).split())
    if kind == "FileNotFoundError" and " " not in cause:
        return f"{cause} does not exist"
    return cause[:400].rstrip(".?") or kind
