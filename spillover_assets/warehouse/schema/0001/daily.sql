CREATE TABLE bucket_metrics (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    design VARCHAR NOT NULL,       -- cluster or user
    arm VARCHAR NOT NULL,          -- The bucket's arm
    bucket INTEGER NOT NULL,       -- Counting from 0, within the arm
    metric VARCHAR NOT NULL,       -- Its name in the project file
    numerator DOUBLE NOT NULL,     -- Sum over the bucket's users
    denominator DOUBLE NOT NULL,   -- Users, or for a ratio the sum of its denominator
    users BIGINT NOT NULL          -- Users who count in this row
);

CREATE TABLE segment_metrics (
    experiment VARCHAR NOT NULL,
    day DATE NOT NULL,
    attribute VARCHAR NOT NULL,    -- A column of the users file
    segment VARCHAR NOT NULL,      -- One of its values
    design VARCHAR NOT NULL,
    arm VARCHAR NOT NULL,
    bucket INTEGER NOT NULL,
    metric VARCHAR NOT NULL,
    numerator DOUBLE NOT NULL,
    denominator DOUBLE NOT NULL,
    users BIGINT NOT NULL
);

CREATE TABLE metric_caps (
    experiment VARCHAR NOT NULL,
    day DATE NOT NULL,
    metric VARCHAR NOT NULL,
    part VARCHAR NOT NULL,         -- numerator or denominator
    cap DOUBLE                     -- NULL where the percentile was not above zero, and nothing was capped
);

CREATE TABLE containment (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    design VARCHAR NOT NULL,       -- cluster or user
    arm VARCHAR NOT NULL,          -- The senders' arm
    wgsr DOUBLE,                   -- Within-group share ratio: 0.5 by chance, 1 if nothing crosses arms
    exposure_contrast DOUBLE,      -- Share of the arm's events that reach its treatment, minus control's share
    events BIGINT NOT NULL,        -- Spillover events that the arm's users sent to anyone else
    late_users BIGINT              -- People first seen after the snapshot, who are not in the readout
);
