"""P-values corrected for the number of metrics and arms.

statsmodels has both corrections, but is not used for them. Its Benjamini-Hochberg rounds differently, which would
change stored p-values in the last digit. Its Holm runs the garbage collector on every call, and a backfill makes
hundreds of calls.
"""

from collections.abc import Callable, Sequence

import numpy as np

from spillover_assets.inference.estimate import Floats

GUARDRAIL = "guardrail"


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


def correct(p_values: Sequence[float | None], roles: Sequence[str], correction: str) -> list[float | None]:
    """Corrects the tests of each role as one family, leaving out those with no p-value.

    Guardrails stay as they are: they are there to find harm, and a correction would make harm harder to find.
    """
    corrected = list(p_values)
    for role in set(roles) - {GUARDRAIL}:
        family = [index for index, p_value in enumerate(p_values) if p_value is not None and roles[index] == role]
        values = CORRECTIONS[correction](np.array([p_values[index] for index in family], dtype=float))
        for index, value in zip(family, values, strict=True):
            corrected[index] = float(value)
    return corrected


def verdict(gain: float | None, p_value: float | None, alpha: float) -> str | None:
    """Says better, worse or inconclusive, or None with no test. `gain` is the effect, signed so that more is better."""
    if gain is None or p_value is None:
        return None
    if p_value >= alpha:
        return "inconclusive"
    return "better" if gain > 0 else "worse"
