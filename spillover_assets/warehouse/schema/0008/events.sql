-- Events and edges are stored with numbers in the place of their texts, and views give the texts back. Numbers count
-- from 0 and may have gaps. No result depends on them.
CREATE TABLE bookkeeping.user_numbers (
    number INTEGER NOT NULL,
    text VARCHAR NOT NULL USING COMPRESSION uncompressed,
    addition BIGINT NOT NULL       -- Random, and the same for the rows that were added together
);
INSERT INTO bookkeeping.user_numbers
SELECT row_number() OVER () - 1, text, (SELECT hash(uuid()) >> 1) FROM (
    SELECT unnest([source, target]) AS text FROM interactions UNION SELECT unnest([user_a, user_b]) FROM graph_edges
) WHERE text IS NOT NULL;

CREATE TABLE bookkeeping.behavior_numbers (
    number INTEGER NOT NULL,
    text VARCHAR NOT NULL,
    addition BIGINT NOT NULL
);
INSERT INTO bookkeeping.behavior_numbers
SELECT row_number() OVER () - 1, behavior, (SELECT hash(uuid()) >> 1) FROM (SELECT DISTINCT behavior FROM interactions);

CREATE TABLE bookkeeping.stored_events (
    day DATE NOT NULL,
    time TIMESTAMPTZ NOT NULL,
    source INTEGER NOT NULL,
    target INTEGER,
    behavior INTEGER NOT NULL,
    value DOUBLE,
    properties VARCHAR,
    piece INTEGER,                 -- The day of a part that it came from. NULL if it was stored before format 8
    is_first BOOLEAN,              -- Whether it is for the first of its row's recipients. NULL if that is not known
    event_id VARCHAR               -- The MD5 of the log's id, which may hold a user's
);
INSERT INTO bookkeeping.stored_events BY NAME
SELECT day, time, sources.number AS source, targets.number AS target, behaviors.number AS behavior, value, properties
FROM interactions
    LEFT JOIN bookkeeping.behavior_numbers AS behaviors ON behavior = behaviors.text
    LEFT JOIN bookkeeping.user_numbers AS sources ON source = sources.text
    LEFT JOIN bookkeeping.user_numbers AS targets ON target = targets.text;
DROP TABLE interactions;

-- An event without a target meets a row of its own, since DuckDB's outer join takes twice as long.
CREATE VIEW bookkeeping.events AS
SELECT day, time, sources.text AS source, targets.text AS target, behaviors.text AS behavior, value, properties,
    piece, is_first, event_id
FROM bookkeeping.stored_events AS stored
    JOIN bookkeeping.behavior_numbers AS behaviors ON stored.behavior = behaviors.number
    JOIN bookkeeping.user_numbers AS sources ON stored.source = sources.number
    JOIN (SELECT number, text FROM bookkeeping.user_numbers UNION ALL SELECT -1, NULL) AS targets
        ON coalesce(stored.target, -1) = targets.number;

CREATE VIEW interactions AS SELECT day, time, source, target, behavior, value, properties FROM bookkeeping.events;

CREATE TABLE bookkeeping.stored_edges (
    snapshot DATE NOT NULL,
    user_a INTEGER NOT NULL,
    user_b INTEGER NOT NULL,
    weight DOUBLE NOT NULL
);
INSERT INTO bookkeeping.stored_edges
SELECT snapshot, a.number, b.number, weight
FROM graph_edges
    LEFT JOIN bookkeeping.user_numbers AS a ON user_a = a.text LEFT JOIN bookkeeping.user_numbers AS b ON user_b = b.text;
DROP TABLE graph_edges;

CREATE VIEW graph_edges AS
SELECT snapshot, a.text AS user_a, b.text AS user_b, weight
FROM bookkeeping.stored_edges AS stored
    JOIN bookkeeping.user_numbers AS a ON stored.user_a = a.number
    JOIN bookkeeping.user_numbers AS b ON stored.user_b = b.number;

-- On Spark the events stay in their Parquet files, in which the new columns read as NULL.
UPDATE bookkeeping.parquet_files SET table_name = 'bookkeeping.events' WHERE table_name = 'interactions';

CREATE OR REPLACE VIEW row_accounting AS
SELECT
    (SELECT coalesce(sum(rows), 0)::BIGINT FROM bookkeeping.file_days)
        -- A late row of a day that retention cut in the same run hides an expired row in the survey's count.
        + (SELECT coalesce(sum(greatest(-repeated, 0)), 0)::BIGINT FROM bookkeeping.loaded_days) AS rows_read,
    (SELECT count(*) FROM bookkeeping.stored_events) AS stored,
    (SELECT count(*) FROM rejected_rows) AS rejected,
    (SELECT coalesce(sum(greatest(repeated, 0)), 0)::BIGINT FROM bookkeeping.loaded_days) AS repeated,
    (
        SELECT coalesce(sum(rows), 0)::BIGINT FROM bookkeeping.file_days
        WHERE day IS NOT NULL AND day NOT IN (SELECT day FROM bookkeeping.loaded_days)
    ) AS out_of_range;

-- The rows that were read and do not count: repeats, and events that left. They can come back.
CREATE TABLE bookkeeping.set_aside (
    day DATE NOT NULL,
    time TIMESTAMPTZ NOT NULL,
    source VARCHAR NOT NULL,
    target VARCHAR,
    behavior VARCHAR NOT NULL,
    value DOUBLE,
    properties VARCHAR,
    piece INTEGER,
    is_first BOOLEAN,
    event_id VARCHAR,
    is_copy BOOLEAN                -- True if it is a copy of an event that counts, and otherwise NULL
);
