"""Addresses that may hold secrets: filling in `${NAME}`, and keeping passwords out of all that is shown or stored."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote, unquote

from spillover_assets.errors import SpilloverError

MASK = "***"
VARIABLE = re.compile(r"\$\{(\w+)\}")

_SECRET_NAME = (
    r"(?:[\w.-]*(?:password|passwd|passphrase|pwd|secret|token|sig\b|signature|credential|authorization"
    r"|[_-]key|apikey|accesskey)[\w.-]*|key|auth|code|pass|jwt|sas)"
)
# A password that was not percent-encoded may itself hold an @, so it runs to the last one.
_AFTER_USER = re.compile(r"(?!https?://[^/@]*:\d+/)((?:[\w+:.-]*://)?[^/:@\s]*:)(?!//)(.+)(?=@)", re.DOTALL)
_AS_USER = re.compile(r"(https?://)([^/@:\s]+)(?=:?@)")
"""A web address whose user has no password has a token in the user's place."""
_AS_SETTING = re.compile(rf"((?:^|[?&;\s]){_SECRET_NAME}\s*=\s*)('(?:\\.|[^'])*'|[^&\s]+)", re.IGNORECASE)
_IN_QUOTES = re.compile(r"'([^']*)'?|\$\w*\$(.*?)\$\w*\$", re.DOTALL)
_SHORTEST_FRAGMENT = 4


def is_remote(path: str) -> bool:
    return "://" in path


def masked(address: str, instead: str = MASK) -> str:
    """The address without its passwords. A `${NAME}` stays, since it only says where the password is.

    >>> masked("postgresql://ann:hunter2@db/app")
    'postgresql://ann:***@db/app'
    """

    def hide(found: re.Match[str]) -> str:
        return found[0] if VARIABLE.fullmatch(found[2]) else found[1] + instead

    address = _AS_SETTING.sub(hide, address)
    found = _AS_USER.match(address) or _AFTER_USER.match(address)
    return hide(found) + address[found.end() :] if found else address


def without_login(address: str) -> str:
    """Returns the address without its user and password, which is what stays the same when those are rotated."""
    return re.sub(r"(?<=://)[^/@]*@|^[^/@\s]*@|\buser\s*=\s*[^&\s]+", "", masked(address))


def passwords_in(address: str) -> list[str]:
    found = [*_AS_SETTING.finditer(address), _AS_USER.match(address) or _AFTER_USER.match(address)]
    return [each[2].strip("'") for each in found if each]


def expanded(given: Any) -> Any:
    """Text, or a mapping of settings, with each `${NAME}` replaced by that environment variable."""
    if isinstance(given, dict):
        return {key: expanded(value) for key, value in given.items()}
    if not isinstance(given, str):
        return given

    def value(found: re.Match[str]) -> str:
        if not (text := os.environ.get(found[1], "").strip("\r\n")):
            raise SpilloverError(
                f"spillover.yaml uses {found[0]}, but the environment variable {found[1]} is empty or not set. "
                "Set it where spillover and Dagster run."
            )
        is_login = re.search(r"://[^/@]*$", given[: found.start()]) and re.match(r"[^/]*@", given[found.end() :])
        return quote(text, safe="") if is_login else text

    return VARIABLE.sub(value, given)


def scrubbed(message: str, address: str, options: dict[str, Any], query: str | None = None) -> str:
    """A client's message without the secrets that it may repeat: those of the settings and of the environment.

    A client that misreads an address quotes pieces of the password, so those go too. Any text that the query has
    in quotes may be a secret.
    """
    given = [*passwords_in(address), *_secret_values(options.items())]
    texts = ["".join(each) for each in _IN_QUOTES.findall(query or "")]
    given += [each for text in texts if len(text) >= _SHORTEST_FRAGMENT for each in (text, *passwords_in(text))]
    given += [unquote(each) for each in given] + [quote(each, safe="") for each in given]
    pieces = [piece for each in given for piece in re.split(r"[\s@:/?#&=,'\[\]]", each)]
    pieces += [value for name, value in os.environ.items() if re.search(r"PASSWORD|SECRET|(_TOKEN|_KEY)$", name)]
    secrets = {*filter(None, given), *(each for each in pieces if len(each) >= _SHORTEST_FRAGMENT)}
    for secret in sorted(secrets, key=len, reverse=True):
        edge = r"\b" * (len(secret) < _SHORTEST_FRAGMENT and secret.isalnum())
        message = re.sub(edge + re.escape(secret) + edge, MASK, message)
    return message


def _secret_values(settings: Iterable[tuple[str, Any]]) -> Iterator[str]:
    for name, value in settings:
        if isinstance(value, dict):
            yield from _secret_values(value.items())
        elif isinstance(value, str) and re.fullmatch(_SECRET_NAME, name, re.IGNORECASE):
            yield value
