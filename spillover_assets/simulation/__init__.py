"""Synthetic networks and outcomes, whose true effects are known."""
