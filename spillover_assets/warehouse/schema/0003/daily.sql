-- The cap on the clusters that an experiment was drawn from, since late data or new settings redo a snapshot.
-- NULL if there was none, or if the snapshot had been redone before this was recorded.
ALTER TABLE experiments ADD COLUMN max_cluster_size BIGINT;
UPDATE experiments SET max_cluster_size = quality.max_cluster_size
FROM cluster_quality AS quality
WHERE quality.snapshot = experiments.snapshot AND quality.largest = (
    SELECT max(size) FROM unit_sizes WHERE unit_sizes.experiment = experiments.experiment AND design IS NULL
);
