CREATE TABLE presence (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- The last day that counts
    design VARCHAR NOT NULL,       -- cluster or user
    arm VARCHAR NOT NULL,          -- The arm compared with control
    last_days INTEGER,             -- How many of the latest days count. NULL for all since each user's entry
    regulars BOOLEAN NOT NULL,     -- Whether only users count whose pre-period makes them almost sure to be seen
    control_users BIGINT NOT NULL, -- Control's users who count
    control_seen BIGINT NOT NULL,  -- Those of them with an event of their own
    treatment_users BIGINT NOT NULL, -- The arm's users who count
    treatment_seen BIGINT NOT NULL, -- Those of them with an event of their own
    difference DOUBLE,             -- In users seen, as a share of the higher arm's, adjusted for the pre-period
    p_value DOUBLE                 -- One-sided, for the arm in which fewer were seen. Not corrected
);

CREATE TABLE id_matches (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Events count from the start of the pre-period through this day
    file VARCHAR NOT NULL,         -- assignments or users: the key that names it in the project file
    ids BIGINT NOT NULL,           -- Distinct ids in the file
    matched BIGINT NOT NULL,       -- Those that are the source of an event
    unmatched_lookalikes BIGINT NOT NULL, -- Other ids that resemble a source which the file lacks, as 007 does 7
    matched_lookalikes BIGINT NOT NULL, -- Matched ids that resemble such a source too, which shows what chance does
    example_id VARCHAR,            -- One of the unmatched lookalikes
    example_source VARCHAR         -- The source that it resembles
);
