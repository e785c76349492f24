-- The id that results.duckdb was given when this warehouse last wrote it.
ALTER TABLE bookkeeping.published ADD COLUMN publication VARCHAR;

-- For a stage that writes a file, such as a report: the SHA-256 of what it wrote.
ALTER TABLE bookkeeping.partitions ADD COLUMN file_digest VARCHAR;

CREATE TABLE bookkeeping.replaced_assignments (
    experiment VARCHAR NOT NULL,   -- It was drawn afresh on purpose, and the new arms have yet to be published
    publication VARCHAR NOT NULL   -- The id of the results.duckdb that has its former arms
);
