"""Lets the outcome say how much the weights of ties matter.

A weight may count messages, and influence may go by friends. The estimate is then made for several powers of the
weights, and each is judged by how much of the outcome its exposure explains.
"""

from collections.abc import Sequence
from dataclasses import replace

from spillover_assets.inference.estimate import OK
from spillover_assets.inference.rollout.inputs import Ties
from spillover_assets.inference.rollout.result import LaunchEffect

POWERS = (1, 0.5, 0)
EVEN = 0.25
"""Weights whose standard deviation is under this share of their mean are only taken as they are."""
AS_GOOD = 4.0
"""A reading is not ruled out if the square of its score is within this of the best one's."""


def powers_for(ties: Ties) -> Sequence[float]:
    """Returns the powers of the weights to try, of which the first leaves them as they are."""
    weights = ties.weights[:, 0]
    return POWERS if len(weights) and weights.std() >= EVEN * weights.mean() else POWERS[:1]


def likeliest(effects: Sequence[LaunchEffect]) -> LaunchEffect:
    """Returns the effect by the best reading, with an interval that holds those of the others not ruled out."""
    given = [each for each in effects if each.status == OK]
    if len(given) < 2:
        return (given or effects)[0]
    best = max(given, key=lambda each: each.evidence)
    rivals = [each for each in given if each.evidence >= best.evidence - AS_GOOD]
    ends = {}
    for name, outer in ("ci_low", min), ("ci_high", max), ("relative_ci_low", min), ("relative_ci_high", max):
        if getattr(best, name) is not None:
            ends[name] = outer(end for each in rivals if (end := getattr(each, name)) is not None)
    p_value = best.spillover_p_value and min(len(given) * best.spillover_p_value, 1.0)
    return replace(best, spillover_p_value=p_value, **ends)
