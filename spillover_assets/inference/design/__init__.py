"""The error to expect of the effect at full rollout under a design, and the search for the design with the least."""
