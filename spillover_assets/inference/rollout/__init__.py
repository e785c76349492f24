"""Estimates the effect of giving an arm to everyone, from an experiment in which only some had it.

A *tie* is contact between two users before the experiment. Chance decided how much of each member's ties was treated,
so that share is an instrument for the treated contact that they then received, which is their *exposure*.

`trial` is the entry point. It sums the ties (`network`), finds the part due to chance (`draw`, `instrument`) and each
member's `exposure`, and then makes a `comparison` for each metric: a `regression` on several `forms` of spillover,
whose fits are averaged (`averaging`). A `count` of events between users is instead compared at both `ends` of its
events, with what reaches `bystanders` along the ties, and fitted under several `mechanisms`.
"""
