"""The settings of a clustering. Importing this module loads no compiled code."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral, Real
from typing import Literal, get_args

from spillover_assets.errors import SpilloverError, suggestion

Method = Literal["balanced_louvain", "louvain", "lpa"]
Effort = Literal["low", "normal", "high"]


@dataclass(frozen=True)
class ClusteringOptions:
    """How to cluster. docs/guides/clustering.md says which method reads which setting."""

    method: Method = "balanced_louvain"
    max_cluster_size: int | None = None
    """The cap, in users."""
    alpha: float = 0.3
    """Strength of the published algorithm's soft penalty."""
    resolution: float = 1.0
    refine: bool = True
    """False gives exactly the published algorithm."""
    split: bool = True
    """False gives the published algorithm with its soft penalty only, so clusters may exceed the cap."""
    balance: float = 0.0
    """The containment worth giving up to shrink the average user's cluster by one cap."""
    effort: Effort = "normal"
    inertia: float = 0.07
    """What staying in their previous cluster is worth to a user, as a share of their edge weight. 0 starts afresh."""
    seed: int = 0

    @property
    def holds_cap(self) -> bool:
        """Whether no cluster can exceed max_cluster_size."""
        return self.max_cluster_size is not None and self.split and self.method != "louvain"

    def __post_init__(self) -> None:
        for name, known in (("method", get_args(Method)), ("effort", get_args(Effort))):
            value = getattr(self, name)
            if value not in known:
                raise SpilloverError(
                    f'{name} is "{value}", but must be one of {", ".join(known)}.{suggestion(str(value), known)}'
                )
        for name in ("alpha", "resolution", "balance", "inertia"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not math.isfinite(value) or value < 0:
                raise SpilloverError(f"{name} is {value!r}, but must be a number, 0 or more.")
        for name in ("refine", "split"):
            if getattr(self, name) not in (True, False):
                raise SpilloverError(f"{name} is {getattr(self, name)!r}, but must be true or false.")
        if not _is_whole(self.seed, least=0):
            raise SpilloverError(f"seed is {self.seed!r}, but must be a whole number, 0 or more.")
        if self.max_cluster_size is not None and not _is_whole(self.max_cluster_size, least=1):
            raise _bad_cap(self.max_cluster_size)


def resolve_cap(setting: int | float | str | None, users: int) -> int | None:
    """A cap in users, from a number of users or a percentage such as "1%", which is rounded down but never to 0."""
    text = str(setting).strip()
    if text.lower() == "none":
        return None
    if re.fullmatch(r"\d+(\.0*)?", text) and Fraction(text) >= 1:
        return int(Fraction(text))
    percentage = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*%", text)
    if percentage and 0 < Fraction(percentage[1]) <= 100:
        return max(1, int(Fraction(percentage[1]) * int(users) / 100))
    raise _bad_cap(setting)


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _bad_cap(setting: object) -> SpilloverError:
    message = f"max_cluster_size is {setting!r}, but must be a whole number of users, 1 or more, or a share such as 1%."
    if str(setting).startswith("-"):
        message += " For the soft penalty alone, give a positive size and turn split off."
    return SpilloverError(message)
