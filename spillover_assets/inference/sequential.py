"""Error rates for people who look every day.

The days of a cluster experiment add outcomes to the same units, not new units, so successive estimates do not form
the martingale that a mixture test assumes. Giving each day a share of α holds however the days depend on each other.
"""

HALF_SPENT_AFTER_DAYS = 28


def share_of_alpha(look: int) -> float:
    """The share of α that daily readout number `look` may spend. All shares sum to 1, so the end date can move."""
    return HALF_SPENT_AFTER_DAYS / ((look + HALF_SPENT_AFTER_DAYS - 1) * (look + HALF_SPENT_AFTER_DAYS))
