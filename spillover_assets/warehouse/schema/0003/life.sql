-- The file no longer has these rows, and the warehouse keeps their events.
ALTER TABLE bookkeeping.file_days ADD COLUMN expired BOOLEAN DEFAULT false;
-- They expired, and their source is now read with other settings.
ALTER TABLE bookkeeping.file_days ADD COLUMN read_differently BOOLEAN DEFAULT false;

CREATE TABLE bookkeeping.removed_files (
    file VARCHAR NOT NULL,
    taken_for VARCHAR NOT NULL,    -- expired, correction, replaced or never_loaded
    first_day DATE,
    last_day DATE
);

CREATE TABLE bookkeeping.retention (
    timezone VARCHAR,              -- The one that the stored days are in
    forgotten_before DATE
);
INSERT INTO bookkeeping.retention VALUES (NULL, NULL);

CREATE TABLE decisions (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    arm VARCHAR NOT NULL,          -- The arm compared with control
    day DATE NOT NULL,             -- The last day of the readouts that the decision rests on
    decision VARCHAR NOT NULL,     -- As in the report, such as ship or wait; withdrawn if the readouts were removed
    recorded_at TIMESTAMP NOT NULL, -- In UTC. An arm's latest row stands
    release VARCHAR NOT NULL,      -- The version of spillover-assets that recorded it
    reason VARCHAR NOT NULL,       -- What changed since the arm's previous row, and why
    finished BOOLEAN NOT NULL      -- The day is the experiment's last
);

CREATE TABLE final_results (
    experiment VARCHAR NOT NULL,   -- An experiment whose results are kept as they are, and never recomputed
    day DATE NOT NULL,             -- Its last day that is read out
    reason VARCHAR NOT NULL        -- Why its events can no longer be read
);

-- Each experiment's result as it was last recorded: what a change is measured against, and what a final report shows.
CREATE TABLE bookkeeping.standings (
    experiment VARCHAR NOT NULL,
    day DATE,                      -- NULL when it has no readouts any more
    finished BOOLEAN NOT NULL,
    state VARCHAR NOT NULL,        -- Digest of the fingerprints of its results
    figures VARCHAR NOT NULL,      -- JSON: by arm and metric, a digest of all figures and the headline effect
    causes VARCHAR NOT NULL,       -- JSON: the events, settings and code that they were made from
    settings VARCHAR NOT NULL,     -- JSON: the project file, without other experiments and its sources
    findings VARCHAR NOT NULL      -- JSON: what the checks found
);
