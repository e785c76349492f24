-- The users file as an experiment first found it. A row without an attribute says that the file listed the user.
CREATE TABLE bookkeeping.frozen_users (
    experiment VARCHAR NOT NULL,
    user_id VARCHAR NOT NULL,
    attribute VARCHAR,
    value VARCHAR
);

-- The fingerprint that an input had when an experiment froze it. It stands for that input from then on.
CREATE TABLE bookkeeping.frozen_inputs (
    experiment VARCHAR NOT NULL,
    stage VARCHAR NOT NULL,
    fingerprint VARCHAR NOT NULL
);

-- Stored experiments freeze the stored users. Their rows are copied before those are next read or replaced.
INSERT INTO bookkeeping.frozen_inputs
SELECT experiments.experiment, stage, fingerprint FROM experiments, bookkeeping.partitions
WHERE stage = 'users' AND experiments.experiment NOT IN (SELECT experiment FROM final_results);
