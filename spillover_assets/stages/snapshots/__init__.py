"""Builds the social graph once a week, and cuts it into clusters."""
