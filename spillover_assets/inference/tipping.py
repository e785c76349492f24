"""Whether a shift in an effect, such as putting a fault right would cause, changes what the effect shows."""

from dataclasses import dataclass

NEGLIGIBLE = 0.1
"""A bias of this many standard errors adds a tenth of a point to a false-positive rate of 5%."""


@dataclass(frozen=True)
class Gain:
    """An effect with the interval that decides, signed so that more is better."""

    size: float
    low: float
    high: float
    std_error: float
    tolerable: float | None = None
    """For a guardrail, the harm that its margin allows, which is 0 if it has none. None for any other metric."""

    def shows(self, shift: float = 0.0) -> tuple[bool, ...]:
        """What the interval shows once it is shifted. Of a guardrail, only harm and the margin matter."""
        low, high = self.low + shift, self.high + shift
        if self.tolerable is None:
            return low > 0, high < 0
        is_within = bool(self.tolerable) and low > -self.tolerable
        return is_within, high < 0 and not is_within

    def tips(self, shift: float) -> bool:
        """Whether the shift changes the verdict. A negligible one does not, however close the verdict is.

        >>> [Gain(3, 1, 5, 1).tips(shift) for shift in (-1.5, -0.5, 9)]
        [True, False, False]
        """
        return abs(shift) > NEGLIGIBLE * self.std_error and self.shows(shift) != self.shows()

    def is_swamped_by(self, shift: float) -> bool:
        """Whether the shift is over a third of the effect, and over half the width of its interval."""
        return abs(shift) > max(abs(self.size) / 3, (self.high - self.low) / 2)

    def is_blurred_by(self, shift: float) -> bool:
        """Whether the shift is over a tenth of the effect, and over its standard error."""
        return abs(shift) > max(abs(self.size) / 10, self.std_error)
