"""Guesses what a file's columns hold, where the user has not said."""
