"""A file system that fsspec reaches, such as an object store: listing it, and downloading from it."""

import os
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from spillover_assets.config.addresses import expanded, is_remote, without_login
from spillover_assets.config.sources import Stored
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.faults import Caller, imported

ABSENT = FileNotFoundError, NotADirectoryError

_TIMEOUT_SECONDS = 60
# Each store has its own names for these.
_VERSIONS = ("ETag", "etag", "generation", "md5Hash", "Last-Modified")
_TIMES = ("LastModified", "last_modified", "mtime", "updated", "created")


@dataclass(frozen=True)
class Entry:
    """A file in a store."""

    path: str
    size: int | None = None
    written: int = 0
    """In nanoseconds since 1970, or 0 if the store does not say."""
    version: str = ""


class Store:
    """The file system that an address is in. Its client retries passing faults by itself."""

    def __init__(self, source: Stored, address: str) -> None:
        self._source, self._address, self._options = source, address, expanded(source.options)
        self.protocol = address.partition("://")[0] if is_remote(address) else "file"
        self.call = Caller(source.name, address, self._options)

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        import fsspec

        options: dict[str, Any] = {"skip_instance_cache": True, "use_listings_cache": False} | self._options
        if is_s3 := self.protocol in ("s3", "s3a"):
            imported("s3fs", "s3", self._source.name)
            seconds = self._source.timeout_seconds or _TIMEOUT_SECONDS
            limits = {"connect_timeout": min(seconds, 15), "read_timeout": seconds, "retries": {"mode": "standard"}}
            options["config_kwargs"] = limits | options.get("config_kwargs", {})
        try:
            fsspec.get_filesystem_class(self.protocol.partition("::")[0])
        except (ImportError, ValueError) as error:  # fsspec names the package
            raise SpilloverError(f"{self._source.name}: {str(error).rstrip('.')}.") from None
        system, root = self.call(lambda: fsspec.url_to_fs(self._address, **options))
        if is_s3:
            system.retries = 2  # s3fs resumes a download that is cut, and each of its tries has botocore's three
        return system, root.rstrip("/")

    @property
    def system(self) -> Any:
        return self._opened[0]

    @property
    def root(self) -> str:
        """The address as the store's own paths spell it."""
        return self._opened[1]

    @property
    def is_web(self) -> bool:
        return self.protocol in ("http", "https")

    def path_of(self, address: str) -> str:
        """The store's path for an address that a table's metadata gives, whose scheme may be another, as s3a is."""
        path = re.sub(r"^file:/*", "/", address) if self.protocol == "file" else address
        return str(self.system._strip_protocol(re.sub(r"^\w+(?=://)", self.protocol, path)))

    def label(self, path: str) -> str:
        """An address with no login, and without the query that signs a link."""
        return without_login(path.partition("?")[0]) if self.is_web else f"{self.protocol}://{path}"

    def find(self, path: str, in_vain: tuple[type[Exception], ...] = ()) -> list[Entry]:
        """Returns the file at a path or all files below it, and none if the store raises an error `in_vain`."""

        def look() -> list[dict[str, Any]]:
            try:
                return list(self._find(path))
            except in_vain:
                return []

        return sorted(map(_entry, self.call(look)), key=lambda entry: entry.path)

    def _find(self, path: str) -> Iterator[dict[str, Any]]:
        system = self.system
        finder = getattr(type(system), "_find", type(system).find)
        if self.is_web:
            yield system.info(path)
        elif finder.__module__ in ("fsspec.spec", "fsspec.asyn"):  # this one passes over a folder that it cannot read
            for info in system.ls(path, detail=True):
                if info["type"] != "directory":
                    yield info
                elif info["name"].rstrip("/") != path:
                    yield from self._find(info["name"].rstrip("/"))
        else:
            found = system.find(path, detail=True).values()
            yield from (info for info in found if info["type"] != "directory" and not info["name"].endswith("/"))

    def download(self, entry: Entry, to: Path) -> None:
        """Copies a file to `to`, with its time of writing. An error names the file."""
        label = self.label(entry.path)

        def get() -> None:
            try:
                self.system.get_file(entry.path, str(to))
            except PermissionError as error:
                # The listing's storage class does not tell: an object that was restored keeps its class.
                if getattr(error.__cause__, "response", {}).get("Error", {}).get("Code") == "InvalidObjectState":
                    raise SpilloverError(
                        f"{label} is in an archive storage class, such as Glacier, and cannot be read. Restore it, or "
                        "narrow the source's path to the objects that the project needs."
                    ) from None
                raise
            if entry.size not in (None, to.stat().st_size):
                raise OSError("it was cut short, or changed while it was being read")

        self.call(get, label)
        os.utime(to, ns=(entry.written, entry.written))


def _entry(info: dict[str, Any]) -> Entry:
    """A file of which the store tells neither version nor time counts as changed each time."""
    written = next((info[key] for key in _TIMES if info.get(key)), 0)
    written = datetime.fromisoformat(written) if isinstance(written, str) else written
    seconds = written.timestamp() if isinstance(written, datetime) else written
    version = next((info[key] for key in _VERSIONS if info.get(key)), seconds or uuid.uuid4())
    return Entry(info["name"], info.get("size"), int(seconds) * 10**9, str(version))
