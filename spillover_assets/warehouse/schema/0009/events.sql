-- The room, thread or team that an event was in. It is text and has no number, so it is never taken for a user.
ALTER TABLE bookkeeping.stored_events ADD COLUMN group_id VARCHAR;
ALTER TABLE bookkeeping.set_aside ADD COLUMN group_id VARCHAR;

CREATE OR REPLACE VIEW bookkeeping.events AS
SELECT day, time, sources.text AS source, targets.text AS target, behaviors.text AS behavior, value, properties,
    piece, is_first, event_id, group_id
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
