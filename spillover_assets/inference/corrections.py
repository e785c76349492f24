"""P-values corrected for the number of metrics and arms.

statsmodels has both corrections, but is not used for them. Its Benjamini-Hochberg rounds differently, which would
change stored p-values in the last digit. Its Holm runs the garbage collector on every call, and a backfill makes
hundreds of calls.
"""

from collections.abc import Callable, Sequence

import numpy as np

from spillover_assets.inference.estimate import Floats

ROLES = PRIMARY, GUARDRAIL, SECONDARY, EXPLORATORY = "primary", "guardrail", "secondary", "exploratory"


def holm(p_values: Floats) -> Floats:
    """Holm's adjusted p-values, which bound the chance of any false positive."""
    order = np.argsort(p_values, kind="stable")
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def benjamini_hochberg(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's adjusted p-values, which bound the false discovery rate."""
    order = np.argsort(-p_values, kind="stable")
    stepped = np.minimum.accumulate(p_values[order] * len(order) / np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


CORRECTIONS: dict[str, Callable[[Floats], Floats]] = {
    "holm": holm,
    "benjamini_hochberg": benjamini_hochberg,
    "none": np.copy,
}


def correct_family(p_values: Sequence[float | None], correction: str, untested: int = 0) -> list[float | None]:
    """Corrects one family, leaving out tests with no p-value. It has `untested` more members, which cannot reject.

    >>> correct_family([0.01, None], "holm", untested=2)
    [0.03, None]
    """
    tested = [p_value for p_value in p_values if p_value is not None]
    corrected = iter(CORRECTIONS[correction](np.array(tested + [1.0] * untested)))
    return [None if p_value is None else float(next(corrected)) for p_value in p_values]


def verdict(gain: float | None, p_value: float | None, alpha: float) -> str | None:
    """Says better, worse or inconclusive, or None with no test. `gain` is the effect, signed so that more is better."""
    if gain is None or p_value is None:
        return None
    if p_value >= alpha:
        return "inconclusive"
    return "better" if gain > 0 else "worse"


def margin_verdict(gains: Sequence[float], margin: float) -> str:
    """Whether the harm is shown to be within the margin or beyond it, or is unclear.

    `gains` are the ends of the relative interval, signed so that more is better. It is empty if there are no bounds.

    >>> [margin_verdict(gains, 0.01) for gains in ([-0.005, 0.02], [-0.02, 0.02], [-0.03, -0.02], [])]
    ['within', 'unclear', 'beyond', 'unclear']
    """
    if gains and min(gains) > -margin:
        return "within"
    return "beyond" if gains and max(gains) < -margin else "unclear"
