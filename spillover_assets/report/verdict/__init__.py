"""The table `verdicts` and the checks, in plain words. Nothing here tests anything anew."""

from spillover_assets.report.verdict.decision import Conclusion, conclusions, decide
from spillover_assets.report.verdict.summary import as_text

__all__ = ["Conclusion", "as_text", "conclusions", "decide"]
