"""Randomises an experiment's users into arms, or imports their arms from a file."""
