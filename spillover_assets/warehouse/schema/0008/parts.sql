-- A piece is one day of one version of a part. Each stored event names its piece.
ALTER TABLE bookkeeping.file_days ADD COLUMN piece INTEGER;
UPDATE bookkeeping.file_days AS days SET piece = numbered.piece FROM (
    SELECT source_key, file, day, expired, row_number() OVER (ORDER BY day, file, source_key, expired) AS piece
    FROM bookkeeping.file_days WHERE day IS NOT NULL GROUP BY source_key, file, day, expired
) AS numbered
WHERE (days.source_key, days.file, days.day, days.expired)
    = (numbered.source_key, numbered.file, numbered.day, numbered.expired);

-- From here on, read_differently stands for every reason to doubt that expired events agree with the rest.
UPDATE bookkeeping.file_days SET read_differently = true
WHERE expired AND (refilled OR day IN (SELECT day FROM bookkeeping.loaded_days WHERE repeated < 0));

-- The pieces whose rows were set aside, and what that was taken for: replaced, correction, dropped, copy or never_loaded.
CREATE TABLE bookkeeping.aside_days AS
SELECT * EXCLUDE (by_hour, refilled), NULL::VARCHAR AS taken_for FROM bookkeeping.file_days LIMIT 0;
DROP TABLE bookkeeping.removed_files;

CREATE TABLE bookkeeping.stored_pieces (
    day DATE NOT NULL,
    piece INTEGER NOT NULL,
    events BIGINT NOT NULL,        -- Its rows that count
    aside BIGINT NOT NULL,         -- Its rows in set_aside
    is_named BOOLEAN NOT NULL      -- False if its rows were stored before format 8, and do not name it yet
);
INSERT INTO bookkeeping.stored_pieces
SELECT day, piece, sum(rows), 0, false FROM bookkeeping.file_days
WHERE day IN (SELECT day FROM bookkeeping.loaded_days) GROUP BY day, piece;

-- For each day, a digest that changes when other rows should count on it.
CREATE VIEW bookkeeping.wanted_days AS
SELECT day, bit_xor(digest) AS pieces FROM (
    SELECT day, hash(piece, behavior) AS digest FROM bookkeeping.file_days WHERE day IS NOT NULL
    UNION ALL SELECT day, hash(source_key, event_id) FROM bookkeeping.redelivered
) GROUP BY day;

-- That digest when the day was loaded. Each day is loaded again, so that its events get their piece and is_first.
ALTER TABLE bookkeeping.loaded_days ADD COLUMN pieces UBIGINT;
-- The events that count although another part has one like them.
ALTER TABLE bookkeeping.loaded_days ADD COLUMN shared BIGINT DEFAULT 0;
UPDATE bookkeeping.loaded_days SET other_times = other_times + other_events;
ALTER TABLE bookkeeping.loaded_days DROP COLUMN other_events;
ALTER TABLE bookkeeping.file_days DROP COLUMN by_hour;
ALTER TABLE bookkeeping.file_days DROP COLUMN refilled;

-- The name that a part has in its source's listing. For a member of an archive, it is the archive's.
ALTER TABLE bookkeeping.files ADD COLUMN listed VARCHAR;

-- Some types of cell used to be misread, so every part is surveyed again. Only the days that then differ are redone.
UPDATE bookkeeping.files SET listed = file, stamp = stamp || '+reread';

-- A row for each time that a day's events changed although its files did not.
CREATE TABLE bookkeeping.revisions (
    day DATE NOT NULL
);

-- Patterns for the parts that, as `spillover sources keep` has said, are no copies of each other.
CREATE TABLE bookkeeping.no_copies (
    part VARCHAR NOT NULL
);

-- The pieces that, as `spillover sources drop` has said, hold a batch twice.
CREATE TABLE bookkeeping.doubled_pieces (
    piece INTEGER NOT NULL
);

CREATE TABLE bookkeeping.source_names (
    source_key VARCHAR NOT NULL,
    source VARCHAR NOT NULL
);

CREATE VIEW parts AS
WITH pieces AS (
    SELECT DISTINCT source_key, file, day, piece, if(expired, 'expired', 'present') AS state FROM bookkeeping.file_days
    UNION ALL SELECT source_key, file, NULL, NULL, 'present' FROM bookkeeping.files
    UNION ALL SELECT DISTINCT source_key, file, day, piece, 'set_aside' FROM bookkeeping.aside_days
    WHERE taken_for <> 'never_loaded'
)
SELECT
    source,                        -- The source's path or table
    file AS part,                  -- A file, an object, an archive's member, a lake table's file, or a day of a database's table
    min(pieces.day) AS first_day,
    max(pieces.day) AS last_day,
    coalesce(sum(if(state = 'set_aside', aside, events)), 0)::BIGINT AS events, -- Those that count, or that are set aside
    state                          -- present, expired or set_aside. A part has a row for each state that it has events in
FROM pieces LEFT JOIN bookkeeping.stored_pieces USING (piece) LEFT JOIN bookkeeping.source_names USING (source_key)
GROUP BY source, file, state;
