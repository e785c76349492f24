"""Assigns units, which are clusters or users, to arms and buckets by hashing their ids."""
