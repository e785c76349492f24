"""What each check means for someone who has to decide."""

from spillover_assets.pipeline.checks import Check, Consequence, Finding
from spillover_assets.stages.chain import CHECKS


def meaning(finding: Finding) -> Check:
    return CHECKS[finding.check]


def failures(findings: list[Finding]) -> list[Finding]:
    """The checks that failed, the gravest first."""
    return sorted((finding for finding in findings if not finding.passed), key=lambda one: -one.consequence.rank)


def invalidated(findings: list[Finding]) -> bool:
    return any(finding.consequence is Consequence.INVALID for finding in findings)


def outcome(finding: Finding) -> str:
    """A check with nothing to measure does not fail, but it is no assurance either."""
    if not finding.passed:
        return "Failed"
    unmeasured = meaning(finding).needs_figures and (not finding.figures or None in finding.figures.values())
    return "Not measured" if unmeasured else "Passed"
