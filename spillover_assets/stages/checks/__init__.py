"""The checks that weigh a fault beside the effect, and so can withhold the decision."""
