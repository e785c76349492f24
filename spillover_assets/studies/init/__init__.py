"""Writes a first project file that fits a log."""
