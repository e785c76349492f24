-- The version of the stage's code that made the partition.
ALTER TABLE bookkeeping.partitions ADD COLUMN version INTEGER DEFAULT 1;

-- What the check max_cluster_size compares. NULL where a run stopped before the snapshot's quality was measured.
ALTER TABLE bookkeeping.cluster_measures ADD COLUMN largest BIGINT;
ALTER TABLE bookkeeping.cluster_measures ADD COLUMN max_cluster_size BIGINT;
UPDATE bookkeeping.cluster_measures AS measures
SET largest = quality.largest, max_cluster_size = quality.max_cluster_size
FROM cluster_quality AS quality WHERE quality.snapshot = measures.snapshot;

-- A report is a stage, so its record is in bookkeeping.partitions.
DELETE FROM bookkeeping.published WHERE file <> 'results.duckdb';
