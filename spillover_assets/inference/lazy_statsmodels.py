"""Imports statsmodels on first use, since it is slow to import and a daily run does not need it."""

import warnings
from functools import cache
from importlib import import_module
from types import ModuleType


@cache
def statsmodels(module: str) -> ModuleType:
    """A module such as "stats.power", without the warning filters that importing it would add to the process."""
    with warnings.catch_warnings():
        return import_module(f"statsmodels.{module}")
