"""All that a report says, read from the small tables."""

from spillover_assets.report.facts.experiment import Facts, current_facts
from spillover_assets.report.facts.launch import Launch
from spillover_assets.report.facts.result import Interval, Result, interval

__all__ = ["Facts", "Interval", "Launch", "Result", "current_facts", "interval"]
