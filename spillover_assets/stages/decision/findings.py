"""What each check means for someone who has to decide."""

from spillover_assets.pipeline.checks import Check, Consequence, Finding
from spillover_assets.stages.chain import CHECKS


def meaning(finding: Finding) -> Check:
    return CHECKS[finding.check]


def failures(findings: list[Finding]) -> list[Finding]:
    """Returns the findings of the checks that failed, the gravest first."""
    return sorted((finding for finding in findings if not finding.passed), key=lambda one: -one.consequence.rank)


def bearing_on_every_arm(findings: list[Finding]) -> list[Finding]:
    """Returns the `failures` that change a decision, but for that of the guardrails, which are judged by arm."""
    changing = (finding for finding in failures(findings) if finding.consequence is not Consequence.UNCHANGED)
    return [finding for finding in changing if finding.check != "guardrails"]


def invalidated(findings: list[Finding]) -> bool:
    return any(finding.consequence is Consequence.INVALID for finding in findings)


def outcome(finding: Finding) -> str:
    """Returns "Passed" or "Failed", or "Not measured" for a check that passed with nothing to measure."""
    if not finding.passed:
        return "Failed"
    unmeasured = meaning(finding).needs_figures and (not finding.figures or None in finding.figures.values())
    return "Not measured" if unmeasured else "Passed"
