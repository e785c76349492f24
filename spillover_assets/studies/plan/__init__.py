"""Rehearses designs on the days before an experiment, and recommends one."""
