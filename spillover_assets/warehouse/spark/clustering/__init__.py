"""Clusters a graph that is too large for the driver, on Spark's executors with the state in Redis."""
