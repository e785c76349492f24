CREATE TABLE design_choices (
    experiment VARCHAR NOT NULL,   -- Only an experiment whose cap was chosen by max_cluster_size: auto has rows
    max_cluster_size BIGINT NOT NULL, -- The candidate's cap, in users. 1 is a design by user
    balance DOUBLE NOT NULL,       -- The candidate's clustering.balance
    chosen BOOLEAN NOT NULL,       -- True in exactly one row of an experiment
    eligible BOOLEAN NOT NULL,     -- It leaves enough effective clusters in the smallest arm, or is by user
    effective_clusters_per_arm DOUBLE NOT NULL, -- In the smallest arm, at its final share
    containment DOUBLE,            -- κ: the share of held-out contact between clustered users that stayed in its cluster
    design_effect DOUBLE,          -- The adjusted readout's variance, as a multiple of that of a design by user
    withheld BOOLEAN,              -- The effect at full rollout would be withheld, so the error is the readout's
    noise DOUBLE,                  -- The standard error of the launch effect, as a share of the assumed effect
    bias DOUBLE,                   -- Its bias, as a share of the assumed effect
    expected_error DOUBLE,         -- Root of noise² + bias². This and the five above are NULL with no days to rehearse on
    reason VARCHAR                 -- In the chosen row: the choice and why, in whole sentences
);

-- Whether the experiment's clusters were cut for it, and are not the snapshot's. NULL, from an older release, is false.
ALTER TABLE experiments ADD COLUMN own_clusters BOOLEAN;
-- Above 0 if it cut new clusters within its slots of a layer: how many in the layer had done so, with it.
ALTER TABLE experiments ADD COLUMN regroupings INTEGER;
