"""A copy of the events in which users are numbers, and the counts that are several times quicker on it than in SQL.

A user's number depends on the order in which the copy was made, so no result may depend on it.
"""
