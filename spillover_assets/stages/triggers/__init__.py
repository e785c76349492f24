"""Follows the users who reached the feature: whether they were served their arm, and the effect on them."""
