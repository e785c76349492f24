-- The room, thread or team that an event was in. It is text and has no number, so it is never taken for a user.
ALTER TABLE bookkeeping.stored_events ADD COLUMN group_id VARCHAR;
ALTER TABLE bookkeeping.set_aside ADD COLUMN group_id VARCHAR;
-- A hash of the anonymous id, if the row named no user. An anonymous id is never stored in any other form.
ALTER TABLE bookkeeping.stored_events ADD COLUMN visitor BIGINT;
ALTER TABLE bookkeeping.set_aside ADD COLUMN visitor BIGINT;
-- The row's target, while that user is excluded and the event has none.
ALTER TABLE bookkeeping.stored_events ADD COLUMN excluded_target VARCHAR;

CREATE OR REPLACE VIEW bookkeeping.events AS
SELECT day, time, sources.text AS source, targets.text AS target, behaviors.text AS behavior, value, properties,
    piece, is_first, event_id, group_id, visitor, excluded_target
FROM bookkeeping.stored_events AS stored
    JOIN bookkeeping.behavior_numbers AS behaviors ON stored.behavior = behaviors.number
    JOIN bookkeeping.user_numbers AS sources ON stored.source = sources.number
    JOIN (SELECT number, text FROM bookkeeping.user_numbers UNION ALL SELECT -1, NULL) AS targets
        ON coalesce(stored.target, -1) = targets.number;

CREATE OR REPLACE VIEW interactions AS
SELECT day, time, source, target, behavior, value, properties, group_id FROM bookkeeping.events;

-- The rows that have a group and no target.
ALTER TABLE bookkeeping.file_days ADD COLUMN with_group BIGINT DEFAULT 0;
ALTER TABLE bookkeeping.aside_days ADD COLUMN with_group BIGINT DEFAULT 0;

-- The events of excluded users, and of visitors who are tied to nobody. They can come back.
CREATE TABLE bookkeeping.uncounted AS SELECT * EXCLUDE (is_copy) FROM bookkeeping.set_aside LIMIT 0;

-- Each user whom a piece has in one row with an anonymous id.
CREATE TABLE bookkeeping.sign_ins (
    day DATE NOT NULL,
    piece INTEGER NOT NULL,
    visitor BIGINT NOT NULL,
    user_id VARCHAR NOT NULL
);

-- The anonymous ids that an erased user was seen with.
CREATE TABLE bookkeeping.erased_visitors (
    visitor BIGINT NOT NULL
);

-- Digests of what the stored events were last compared with. It has a row once a project has used either key.
CREATE TABLE bookkeeping.identities (
    sign_ins VARCHAR NOT NULL,
    excluded VARCHAR NOT NULL
);

-- How many events were stored otherwise than they were read. There is a row only where there are any.
CREATE TABLE bookkeeping.identified_days (
    day DATE NOT NULL,
    behavior VARCHAR NOT NULL,
    tied BIGINT NOT NULL,          -- Anonymous, and counted for a user
    untied BIGINT NOT NULL,        -- Anonymous, and counted for nobody
    excluded BIGINT NOT NULL       -- Sent by an excluded user
);

-- The rows with no id at all that skip_anonymous left out. They are only counted.
CREATE TABLE bookkeeping.skipped (
    source_key VARCHAR NOT NULL,
    file VARCHAR NOT NULL,
    day DATE,
    behavior VARCHAR,
    rows BIGINT NOT NULL,
    is_old BOOLEAN DEFAULT false   -- Whether the file has since changed or gone
);

-- A day that retention has cut is in two versions of its file, of which the older has all its rows.
CREATE VIEW bookkeeping.skipped_days AS
SELECT day, behavior, sum(rows)::BIGINT AS rows FROM (
    SELECT source_key, file, day, behavior, max(rows) AS rows FROM bookkeeping.skipped
    ANTI JOIN (FROM bookkeeping.aside_days WHERE taken_for IN ('dropped', 'copy')) USING (source_key, file, day)
    GROUP BY ALL
) GROUP BY ALL;

CREATE OR REPLACE VIEW row_accounting AS
SELECT
    (SELECT coalesce(sum(rows), 0)::BIGINT FROM bookkeeping.file_days) + skipped
        -- A late row of a day that retention cut in the same run hides an expired row in the survey's count.
        + (SELECT coalesce(sum(greatest(-repeated, 0)), 0)::BIGINT FROM bookkeeping.loaded_days) AS rows_read,
    (SELECT count(*) FROM bookkeeping.stored_events) AS stored,
    (SELECT count(*) FROM rejected_rows) AS rejected,
    (SELECT coalesce(sum(greatest(repeated, 0)), 0)::BIGINT FROM bookkeeping.loaded_days) AS repeated,
    (
        SELECT coalesce(sum(rows), 0)::BIGINT FROM bookkeeping.file_days
        WHERE day IS NOT NULL AND day NOT IN (SELECT day FROM bookkeeping.loaded_days)
    ) AS out_of_range,
    (SELECT coalesce(sum(untied), 0)::BIGINT FROM bookkeeping.identified_days) + skipped AS anonymous,
    (SELECT coalesce(sum(excluded), 0)::BIGINT FROM bookkeeping.identified_days) AS excluded
FROM (SELECT coalesce(sum(rows), 0)::BIGINT AS skipped FROM bookkeeping.skipped_days);
