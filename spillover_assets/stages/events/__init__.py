"""Loads the project's logs and its users file."""
