CREATE TABLE graph_edges (
    snapshot DATE NOT NULL,        -- The day after the window
    user_a VARCHAR NOT NULL USING COMPRESSION uncompressed, -- The lesser id of the pair
    user_b VARCHAR NOT NULL USING COMPRESSION uncompressed, -- The greater id of the pair
    weight DOUBLE NOT NULL         -- Sum over behaviors of weight times strength, both directions together
);

CREATE TABLE clusters (
    snapshot DATE NOT NULL,        -- The day after the window
    user_id VARCHAR NOT NULL USING COMPRESSION uncompressed, -- Everyone seen in the window
    cluster_id VARCHAR NOT NULL    -- Kept for as long as the cluster persists
);

CREATE TABLE bookkeeping.cluster_measures (
    snapshot DATE NOT NULL,
    modularity DOUBLE,
    containment DOUBLE,
    user_containment DOUBLE,
    stability DOUBLE,
    adjusted_rand DOUBLE
);

CREATE TABLE cluster_quality (
    snapshot DATE NOT NULL,        -- The day after the window
    modularity DOUBLE,             -- At resolution 1
    containment DOUBLE,            -- Share of edge weight inside clusters
    largest BIGINT NOT NULL,       -- Users in the largest cluster
    effective_clusters DOUBLE,     -- (Σ size)² / Σ size²
    stability DOUBLE,              -- Share of the users in both snapshots who stay with their cluster
    approved BOOLEAN NOT NULL,     -- No blocking check failed, so experiments may use it
    adjusted_rand DOUBLE,          -- Agreement with the previous snapshot
    user_containment DOUBLE,       -- Containment as a mean over users
    unseen_containment DOUBLE,     -- Share of the last week's events inside the previous snapshot's clusters
    size_variance DOUBLE,          -- Variance of cluster sizes
    users BIGINT NOT NULL,         -- Users seen in the window
    clusters BIGINT NOT NULL,      -- Number of clusters
    max_cluster_size BIGINT        -- The cap, in users
);
