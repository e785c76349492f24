-- What the targets looked like in the window that an experiment was drawn from.
CREATE TABLE bookkeeping.thing_targets (
    experiment VARCHAR NOT NULL,
    source VARCHAR,                -- A source whose targets are things. NULL in the one row of an experiment with none
    evidence VARCHAR
);
