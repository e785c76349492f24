CREATE TABLE bookkeeping.events (
    day DATE NOT NULL,
    time TIMESTAMPTZ NOT NULL,
    source VARCHAR NOT NULL,
    target VARCHAR,
    behavior VARCHAR NOT NULL,
    value DOUBLE,
    properties VARCHAR,
    piece INTEGER,                 -- The day of a part that it came from. NULL if it was stored before format 8
    is_first BOOLEAN,              -- Whether it is for the first of its row's recipients
    event_id VARCHAR
);
INSERT INTO bookkeeping.events BY NAME FROM interactions;
DROP TABLE interactions;
CREATE VIEW interactions AS SELECT day, time, source, target, behavior, value, properties FROM bookkeeping.events;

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
    event_id VARCHAR
);
