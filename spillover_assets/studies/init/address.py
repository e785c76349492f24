"""What a new project file says of where its log is. It never holds a password."""

import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from spillover_assets.config.addresses import VARIABLE, expanded, is_remote, masked, passwords_in
from spillover_assets.sources.places.databases.session import is_database_address

_PASSWORD = "SPILLOVER_SOURCE_PASSWORD"


@dataclass(frozen=True)
class Address:
    key: str
    """path or database."""
    given: str
    """As it is read now, from the current folder."""
    written: str
    """As the project file has it."""
    warnings: list[str]

    @property
    def is_remote(self) -> bool:
        return self.key == "database" or is_remote(self.given) or bool(VARIABLE.search(self.given))


def address_of(log: str, folder: Path, has_driver: bool) -> Address:
    """Works out how to read the log now, and how to write its address with a variable in place of any password."""
    whole = expanded(log) if not os.path.lexists(log) else log
    key = "database" if has_driver or is_database_address(whole) else "path"
    if VARIABLE.search(log) and whole != log and masked(log) == log:
        return Address(key, log, log, [])
    if log.startswith("sqlite:///") and Path(name := log.removeprefix("sqlite:///")).exists():
        return Address(key, log, f"sqlite:///{_as_seen_from(folder, name)}", [])
    if not is_remote(whole) and (key == "path" or os.path.lexists(os.path.expanduser(log))):  # noqa: PTH111
        return Address(key, log, _as_seen_from(folder, log), [])
    if masked(log) == log:
        return Address(key, log, log, [])
    holders = {
        value: name for name, value in sorted(os.environ.items(), reverse=True) if VARIABLE.fullmatch(f"${{{name}}}")
    }
    if log in holders:
        return Address(key, log, f"${{{holders[log]}}}", [])
    holder = holders.get(unquote(passwords_in(log)[0]))
    warning = f"The password is left out of the project file. Put it in the variable {_PASSWORD} before you run."
    return Address(key, log, masked(log, f"${{{holder or _PASSWORD}}}"), [] if holder else [warning])


def _as_seen_from(folder: Path, log: str) -> str:
    """The log's path, which is relative if the log is in or beside the project, so that both can move together."""
    named, home = Path(os.path.expanduser(log)), folder.resolve()  # noqa: PTH111
    path = named.resolve() if named.name == ".." else named.absolute().parent.resolve() / named.name
    if not path.is_relative_to(home.parent):
        return path.as_posix()
    relative = Path(os.path.relpath(path, home)).as_posix()
    return f"./{relative}" if relative.startswith("~") else relative
