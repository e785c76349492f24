-- Here and in the other large tables, users' ids are not compressed. That takes half as much disk again, but
-- compressing them more than doubles the time of a write, and of every scan.
CREATE TABLE interactions (
    day DATE NOT NULL,             -- In the project's time zone
    time TIMESTAMPTZ NOT NULL,     -- When it happened
    source VARCHAR NOT NULL USING COMPRESSION uncompressed, -- The user who acted
    target VARCHAR USING COMPRESSION uncompressed, -- The user who was reached, if any
    behavior VARCHAR NOT NULL,     -- The kind of event
    value DOUBLE                   -- What sum metrics add up
);

CREATE TABLE rejected_rows (
    file VARCHAR NOT NULL,         -- Relative to the project's folder
    line BIGINT,                   -- Counting from 1; the row's number in a file that has no lines
    reason VARCHAR NOT NULL,       -- Why the row could not be read
    source_key VARCHAR NOT NULL    -- Digest of the settings that it was read with
);

CREATE TABLE bookkeeping.files (
    source_key VARCHAR NOT NULL,
    file VARCHAR NOT NULL,
    stamp VARCHAR NOT NULL
);

CREATE TABLE bookkeeping.file_days (
    source_key VARCHAR NOT NULL,
    file VARCHAR NOT NULL,
    day DATE,                      -- NULL for rejected rows
    behavior VARCHAR,
    rows BIGINT NOT NULL,
    with_target BIGINT NOT NULL,
    with_value BIGINT NOT NULL,
    largest_value DOUBLE,          -- Without its sign
    hours INTEGER,                 -- A bit for each hour of the UTC clock that has a row
    digest HUGEINT NOT NULL        -- Sum of the rows' hashes, so that neither order nor file matters
);

CREATE TABLE bookkeeping.event_ids (
    source_key VARCHAR NOT NULL,
    file VARCHAR NOT NULL,
    day DATE NOT NULL,
    event_id VARCHAR NOT NULL
);

CREATE TABLE bookkeeping.redelivered (
    source_key VARCHAR NOT NULL,
    day DATE NOT NULL,
    event_id VARCHAR NOT NULL      -- Also delivered with an earlier day
);

CREATE TABLE bookkeeping.loaded_days (
    day DATE NOT NULL,
    repeated BIGINT NOT NULL
);

CREATE VIEW row_accounting AS
SELECT
    (SELECT coalesce(sum(rows), 0)::BIGINT FROM bookkeeping.file_days) AS rows_read,
    (SELECT count(*) FROM interactions) AS stored,
    (SELECT count(*) FROM rejected_rows) AS rejected,
    (SELECT coalesce(sum(repeated), 0)::BIGINT FROM bookkeeping.loaded_days) AS repeated,
    (
        SELECT coalesce(sum(rows), 0)::BIGINT FROM bookkeeping.file_days
        WHERE day IS NOT NULL AND day NOT IN (SELECT day FROM bookkeeping.loaded_days)
    ) AS out_of_range;

CREATE TABLE users (
    user_id VARCHAR NOT NULL       -- Everyone in the users file
);

CREATE TABLE user_attributes (
    user_id VARCHAR NOT NULL,
    attribute VARCHAR NOT NULL,    -- A column of the users file
    value VARCHAR NOT NULL
);
