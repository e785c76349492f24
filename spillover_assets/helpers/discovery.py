"""Finds declarations by reading a package, so that adding one takes no entry in a list."""

from importlib import import_module
from pkgutil import walk_packages
from typing import Any


def members_of(package: str) -> list[Any]:
    """Everything that the modules of a package, and of the packages inside it, define or import."""
    found = walk_packages(import_module(package).__path__, f"{package}.")
    return [member for module in found for member in vars(import_module(module.name)).values()]
