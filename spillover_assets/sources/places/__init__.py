"""Where a source keeps its files, and whether they have changed."""
