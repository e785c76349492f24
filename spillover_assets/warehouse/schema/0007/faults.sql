-- What could be read of a rejected row, so that it can be counted against its arm and its behavior.
ALTER TABLE rejected_rows ADD COLUMN day DATE; -- NULL, like the next five, where that cell could not be read
ALTER TABLE rejected_rows ADD COLUMN source VARCHAR; -- As in interactions
ALTER TABLE rejected_rows ADD COLUMN target VARCHAR; -- As in interactions
ALTER TABLE rejected_rows ADD COLUMN behavior VARCHAR; -- As in interactions
ALTER TABLE rejected_rows ADD COLUMN value DOUBLE; -- As in interactions
ALTER TABLE rejected_rows ADD COLUMN properties VARCHAR; -- As in interactions. It is left out of results.duckdb
UPDATE bookkeeping.files SET stamp = stamp || '+reread' WHERE (source_key, file) IN (
    SELECT (source_key, file) FROM rejected_rows
);

CREATE TABLE faults (
    experiment VARCHAR NOT NULL,   -- Its name in the project file; it has rows only where a fault touches a metric
    day DATE NOT NULL,             -- Cumulative from the start through this day
    fault VARCHAR NOT NULL,        -- The name of the check that weighs it
    design VARCHAR NOT NULL,       -- cluster or user
    arm VARCHAR,                   -- NULL where nothing tells whose rows they are
    metric VARCHAR NOT NULL,       -- Its name in the project file
    events BIGINT NOT NULL,        -- The arm's rows with this fault
    numerator DOUBLE NOT NULL,     -- What putting them right adds to the arm's sum. With no arm, what it might add
    denominator DOUBLE NOT NULL,   -- The same for a ratio's denominator, and otherwise 0
    example VARCHAR NOT NULL       -- One of the rows, in words
);

CREATE TABLE checks (
    "check" VARCHAR NOT NULL,      -- Its name. SQL needs the double quotes
    experiment VARCHAR,            -- NULL for a check of the logs or of a weekly snapshot
    day DATE,                      -- The last day that it is of, or the snapshot's date. NULL before any readout
    passed BOOLEAN NOT NULL,       -- Also true where there was nothing to measure
    consequence VARCHAR NOT NULL,  -- What it did to the decision: invalid, wait, ship_with_reservations or unchanged
    message VARCHAR NOT NULL       -- What it found, and for a failure what to do
);

CREATE TABLE bookkeeping.checked (
    state VARCHAR NOT NULL         -- Digest of all that the rows of checks were made from
);
