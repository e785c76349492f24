-- The users who were clustered, but are outside the experiment's population. Its layer still needs their clusters.
CREATE TABLE bookkeeping.outside_population (
    experiment VARCHAR NOT NULL,
    user_id VARCHAR NOT NULL USING COMPRESSION uncompressed,
    cluster_id VARCHAR
);
