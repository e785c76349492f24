"""What a stage is, which of its partitions are stale, and how they are replaced in a transaction."""
