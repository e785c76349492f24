"""The decision on each experiment, its record, and the pages that show it."""
