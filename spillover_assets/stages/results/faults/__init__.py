"""Measures what each fault in the data does to each arm's metrics. The checks in `stages.checks` weigh that."""
