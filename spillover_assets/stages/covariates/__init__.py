"""Measures each user before the experiment, so that readouts can remove predictable noise."""
