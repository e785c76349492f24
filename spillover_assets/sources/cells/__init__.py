"""Turns the cells of a column into ids, numbers and times, however they are spelled."""
