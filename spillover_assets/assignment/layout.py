"""Divides the 10,000 slots, to which units are hashed, among the arms.

Each arm has a lane of slots, in proportion to its share, and fills it from the lane's start. Raising traffic
in the same ratio leaves the lanes where they are, so it adds units and moves none. A wave is one level of
traffic: wave 0 at the start, and one more for each step of a ramp.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from spillover_assets.assignment.hashing import SLOTS

Shares = Mapping[str, float]


@dataclass(frozen=True)
class Lane:
    arm: str
    start: int
    ends: tuple[int, ...]
    """Where the arm's slots end, exclusive, in each wave."""


@dataclass(frozen=True)
class Split:
    """One design's arms, control first."""

    seed: str
    lanes: tuple[Lane, ...]

    def free_ranges(self) -> list[tuple[int, int]]:
        """The slots that no wave uses."""
        next_starts = [lane.start for lane in self.lanes[1:]] + [SLOTS]
        return [(lane.ends[-1], end) for lane, end in zip(self.lanes, next_starts, strict=True) if lane.ends[-1] < end]


@dataclass(frozen=True)
class LayerRange:
    """The range of slots that one experiment holds in its layer. A layer hashes cluster ids with its own seed."""

    layer: str
    """The layer's name as it is hashed, which all its experiments must share."""
    start: int
    end: int

    @property
    def seed(self) -> str:
        return f"layer/{self.layer}/"

    @property
    def share(self) -> float:
        return (self.end - self.start) / SLOTS


@dataclass(frozen=True)
class Layout:
    """Everything that decides a user's design, arm and bucket, apart from their ids."""

    by_cluster: Split
    by_user: Split | None
    """Splits the users of the clusters that `by_cluster` leaves free."""
    layer: LayerRange | None
    buckets: int

    @property
    def seeds(self) -> list[str]:
        """Every seed that an SDK hashes."""
        return [part.seed for part in (self.by_cluster, self.by_user, self.layer) if part]

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Layout":
        """The reverse of `dataclasses.asdict`, after a trip through JSON."""

        def split(fields: Mapping[str, Any]) -> Split:
            lanes = (Lane(lane["arm"], lane["start"], tuple(lane["ends"])) for lane in fields["lanes"])
            return Split(fields["seed"], tuple(lanes))

        by_user, layer = plain["by_user"], plain["layer"]
        return cls(
            split(plain["by_cluster"]), by_user and split(by_user), layer and LayerRange(**layer), plain["buckets"]
        )

    def extends(self, earlier: "Layout") -> bool:
        """Whether this layout keeps every wave of an earlier one, and so moves no user who is already assigned."""
        if earlier.by_user and self.by_cluster.free_ranges() != earlier.by_cluster.free_ranges():
            return False
        return all(
            (lane.arm, lane.start, lane.ends[: len(old.ends)]) == (old.arm, old.start, old.ends)
            for new, before in ((self.by_cluster, earlier.by_cluster), (self.by_user, earlier.by_user))
            if new and before
            for lane, old in zip(new.lanes, before.lanes, strict=True)
        )


def _exact(share: float) -> Fraction:
    return Fraction(share).limit_denominator(10**9)


def _split(seed: str, waves: Sequence[Shares], pool: Fraction) -> Split:
    """Lays out the lanes. `waves` are shares of all traffic, of which only the share `pool` reaches this hash."""
    total = sum(map(_exact, waves[0].values()))
    lanes, before = [], Fraction(0)
    for arm, share in waves[0].items():
        start = int(SLOTS * before / total)
        before += _exact(share)
        limit = int(SLOTS * before / total)
        ends = tuple(min(limit, start + round(SLOTS * _exact(wave[arm]) / pool)) for wave in waves)
        lanes.append(Lane(arm, start, ends))
    return Split(seed, tuple(lanes))


def lay_out(
    seed: str, arms: Sequence[Shares], buckets: int, user_arms: Sequence[Shares] = (), layer: LayerRange | None = None
) -> Layout:
    """The layout for `arms` and `user_arms`, each given once per wave as shares of all traffic."""
    pool = Fraction(layer.end - layer.start, SLOTS) if layer else Fraction(1)
    by_cluster = _split(seed, arms, pool)
    rest = pool * Fraction(sum(end - start for start, end in by_cluster.free_ranges()), SLOTS)
    by_user = _split(f"{seed}/user/", user_arms, rest) if user_arms else None
    return Layout(by_cluster, by_user, layer, buckets)


def first_free_range(layer: str, width: int, taken: Sequence[LayerRange]) -> LayerRange | None:
    """The lowest `width` slots in a row that no other experiment of the layer holds."""
    start = 0
    for other in sorted(taken, key=lambda other: other.start):
        if other.start - start >= width:
            break
        start = max(start, other.end)
    return LayerRange(layer, start, start + width) if start + width <= SLOTS else None
