"""Finds declarations by reading a package, so that adding one takes no entry in a list."""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any


def members_of(package: str, skip: str = "") -> list[Any]:
    """Returns everything that the modules of a package, and of the packages inside it, define or import.

    `skip` names one of its modules or packages, which is not imported.
    """
    members: list[Any] = []
    for module in iter_modules(import_module(package).__path__):
        if module.name != skip:
            name = f"{package}.{module.name}"
            members += [*vars(import_module(name)).values(), *(members_of(name) if module.ispkg else [])]
    return members
