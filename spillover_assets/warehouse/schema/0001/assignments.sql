CREATE TABLE experiments (
    experiment VARCHAR NOT NULL,
    snapshot DATE,                 -- NULL for an imported assignment
    settings VARCHAR NOT NULL,     -- JSON: the keys that the assignment was made with
    layout VARCHAR,                -- JSON: the seeds and slots of each arm
    designs VARCHAR NOT NULL,      -- JSON: each design's arms with their final shares
    file_stamp VARCHAR,            -- Of the imported file
    file_digest VARCHAR            -- SHA-256 of the imported file
);

CREATE TABLE populations (
    experiment VARCHAR NOT NULL,
    user_id VARCHAR NOT NULL USING COMPRESSION uncompressed, -- Everyone who could have been assigned
    cluster_id VARCHAR
);

CREATE TABLE assignments (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    user_id VARCHAR NOT NULL USING COMPRESSION uncompressed, -- Only users who are in an arm
    cluster_id VARCHAR,            -- NULL if imported without one
    design VARCHAR NOT NULL,       -- cluster or user: the unit that was randomised
    arm VARCHAR NOT NULL,          -- The user's arm
    bucket INTEGER NOT NULL,       -- Counting from 0, within the arm
    entry DATE NOT NULL            -- The start, or the step of the ramp that brought the user in
);

CREATE TABLE unit_sizes (
    experiment VARCHAR NOT NULL,
    design VARCHAR,                -- NULL, with arm, for the clusters of the whole population
    arm VARCHAR,
    size BIGINT NOT NULL,          -- Users in a unit
    units BIGINT NOT NULL          -- Units of that size
);

CREATE TABLE expected_containment (
    experiment VARCHAR NOT NULL,
    design VARCHAR NOT NULL,
    arm VARCHAR NOT NULL,
    wgsr DOUBLE,                   -- From events that the clustering did not see
    exposure_contrast DOUBLE
);

CREATE TABLE bookkeeping.reach (
    experiment VARCHAR NOT NULL,
    behavior VARCHAR NOT NULL,
    inside BIGINT NOT NULL,        -- Unseen events that stayed in their cluster, for expected_containment
    across BIGINT NOT NULL,
    to_strangers BIGINT NOT NULL
);

CREATE TABLE bookkeeping.analysis_plans (
    experiment VARCHAR NOT NULL,
    settings VARCHAR NOT NULL      -- JSON: the keys of the analysis, at the first readout
);
