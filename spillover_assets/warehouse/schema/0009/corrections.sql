-- DuckDB joins the hashes of two values with an exclusive or. So a piece with an even number of behaviors cancelled
-- itself out of its day's digest, and a new version of it was recorded as stored without being read.
CREATE TEMPORARY TABLE settled AS
SELECT day FROM bookkeeping.loaded_days AS loaded JOIN bookkeeping.wanted_days AS wanted USING (day, pieces);

CREATE OR REPLACE VIEW bookkeeping.wanted_days AS
SELECT day, bit_xor(hash(digest)) AS pieces FROM (
    SELECT day, hash(piece, behavior) AS digest FROM bookkeeping.file_days WHERE day IS NOT NULL
    UNION ALL SELECT day, hash(source_key, event_id) FROM bookkeeping.redelivered
) GROUP BY day;

-- Where the unread version has since expired, it takes over the events of the version that was read.
UPDATE bookkeeping.file_days AS days SET piece = read.piece, read_differently = true
FROM (
    SELECT day, piece, row_number() OVER (PARTITION BY day ORDER BY piece) AS place FROM bookkeeping.stored_pieces
    WHERE events + aside = 0 AND piece IN (SELECT piece FROM bookkeeping.file_days WHERE expired)
) AS unread JOIN (
    SELECT day, piece, row_number() OVER (PARTITION BY day ORDER BY piece) AS place FROM bookkeeping.stored_pieces
    ANTI JOIN bookkeeping.file_days USING (piece) ANTI JOIN bookkeeping.aside_days USING (piece)
    WHERE events > 0 AND day IN (FROM settled)
) AS read USING (day, place)
WHERE days.piece = unread.piece;

-- The next run reads any other, and sets aside the events of the pieces that have left.
CREATE TEMPORARY TABLE behind AS
SELECT day FROM bookkeeping.stored_pieces
WHERE (events + aside = 0 AND piece IN (SELECT piece FROM bookkeeping.file_days WHERE NOT expired))
    OR (events > 0 AND piece NOT IN (SELECT piece FROM bookkeeping.file_days WHERE piece IS NOT NULL));
DELETE FROM bookkeeping.stored_pieces
WHERE events + aside = 0 AND piece IN (SELECT piece FROM bookkeeping.file_days WHERE NOT expired);

UPDATE bookkeeping.loaded_days AS loaded SET pieces = wanted.pieces
FROM bookkeeping.wanted_days AS wanted WHERE loaded.day = wanted.day AND loaded.day IN (FROM settled);
UPDATE bookkeeping.loaded_days SET pieces = NULL WHERE day IN (FROM behind);
DROP TABLE behind;
DROP TABLE settled;
