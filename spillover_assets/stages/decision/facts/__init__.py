"""All that a decision rests on and a report shows, read from the small tables."""

from spillover_assets.stages.decision.facts.experiment import Facts, current_facts
from spillover_assets.stages.decision.facts.launch import Launch
from spillover_assets.stages.decision.facts.periods import Periods
from spillover_assets.stages.decision.facts.result import Interval, Result, interval

__all__ = ["Facts", "Interval", "Launch", "Periods", "Result", "current_facts", "interval"]
