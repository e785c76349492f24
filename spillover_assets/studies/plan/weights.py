"""How well each behavior predicts who will spill over to whom, and the graph weights that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ties:
    """One behavior's pairs of users in the graph window, against the spillover behavior in the days after it."""

    behavior: str
    pairs: int
    pairs_that_spill: int
    spillover_events: float
    strength_times_spillover: float


@dataclass(frozen=True)
class BehaviorScore:
    """How well a behavior's pairs of users predict next week's spillover events, and its graph weight."""

    behavior: str
    pairs: int
    precision: float
    recall: float | None
    weight: float
    suggested_weight: float | None


def score_behaviors(
    ties: Sequence[Ties], products: Mapping[tuple[str, str], float], all_events: float, weights: Mapping[str, float]
) -> list[BehaviorScore]:
    """Scores each behavior. `products` sums one behavior's strength times another's over all pairs of users."""
    suggested = _suggest(ties, products)
    scores = [
        BehaviorScore(
            tie.behavior,
            tie.pairs,
            tie.pairs_that_spill / tie.pairs,
            tie.spillover_events / all_events if all_events else None,
            weights.get(tie.behavior, 0.0),
            suggested.get(tie.behavior),
        )
        for tie in ties
    ]
    return sorted(scores, key=lambda score: (-(score.recall or 0), score.behavior))


def _suggest(ties: Sequence[Ties], products: Mapping[tuple[str, str], float]) -> dict[str, float]:
    """Non-negative least squares of a pair's spillover on its strengths, scaled so that the largest weight is 1."""
    from scipy.optimize import nnls

    moments = np.array([tie.strength_times_spillover for tie in ties], dtype=float)
    if not moments.any():
        return {}
    gram = np.array([[products.get((a.behavior, b.behavior), 0.0) for b in ties] for a in ties], dtype=float)
    # The small ridge shares the weight between behaviors that always occur together.
    root = np.linalg.cholesky(gram + 1e-6 * np.diag(np.diag(gram)))
    weights = nnls(root.T, np.linalg.solve(root, moments))[0]
    return {tie.behavior: round(float(weight), 2) for tie, weight in zip(ties, weights / weights.max(), strict=True)}
