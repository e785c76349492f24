CREATE TABLE bookkeeping.partitions (
    stage VARCHAR NOT NULL,
    experiment VARCHAR,
    day DATE,
    settings VARCHAR NOT NULL,     -- Digest of the settings that it was made with
    fingerprint VARCHAR NOT NULL   -- Digest of those settings and of all its inputs
);

CREATE TABLE bookkeeping.published (
    file VARCHAR NOT NULL,         -- results.duckdb or a report
    fingerprint VARCHAR NOT NULL   -- What it was last made from
);
