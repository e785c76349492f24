"""The chain from events to readouts. Read it in this order: events, snapshots, assignments, covariates, results."""
