"""The people who arrive while an experiment runs: their arms, their recruiters, and what they do."""
