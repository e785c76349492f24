"""The decision on each arm, from the stored verdicts and checks, and the record of its changes in `decisions`.

It reads the whole chain, so it declares no stage. It is recorded before any work and before each publication.
"""
