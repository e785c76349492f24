"""Reads an experiment out, each day from its start through that day."""
