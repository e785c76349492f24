-- The cluster and arm that a newcomer was given. A row never changes. One without an arm is joined by a second if a
-- further step of the ramp gives the cluster one.
CREATE TABLE bookkeeping.enrolments (
    experiment VARCHAR NOT NULL,
    user_id VARCHAR NOT NULL,
    cluster_id VARCHAR,            -- The cluster of members that they joined, if any
    cluster_of_user VARCHAR,       -- Otherwise the newcomer whose id is the cluster's. Neither, outside the population
    design VARCHAR,
    arm VARCHAR,
    bucket INTEGER,
    since DATE                     -- The first day on which the arm can be served to them
);

-- The day on which each person whom the assignment did not know was first seen.
CREATE TABLE bookkeeping.arrivals (
    experiment VARCHAR NOT NULL,
    day DATE NOT NULL,
    user_id VARCHAR NOT NULL
);

CREATE TABLE bookkeeping.recruits (
    experiment VARCHAR NOT NULL,
    day DATE NOT NULL,             -- Of the event that names the recruiter
    user_id VARCHAR NOT NULL,
    recruiter VARCHAR NOT NULL,
    top_recruiter VARCHAR NOT NULL
);

-- Each unit above a recruit in their chain, which is credited with what they do from that day on.
CREATE TABLE bookkeeping.credits (
    experiment VARCHAR NOT NULL,
    day DATE NOT NULL,
    user_id VARCHAR NOT NULL,
    design VARCHAR NOT NULL,
    arm VARCHAR,                   -- NULL, with bucket, in the row that takes back what would count more than once
    bucket INTEGER,
    with_members BOOLEAN NOT NULL, -- Whether the unit is one of members
    overlap DOUBLE NOT NULL,
    interplay DOUBLE NOT NULL
);

-- Without recruiting: the first member of an arm with whom each newcomer had contact.
CREATE TABLE bookkeeping.meetings (
    experiment VARCHAR NOT NULL,
    day DATE NOT NULL,
    user_id VARCHAR NOT NULL,
    design VARCHAR NOT NULL,
    arm VARCHAR NOT NULL,
    bucket INTEGER NOT NULL
);

CREATE TABLE newcomer_counts (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- That day alone
    counted VARCHAR NOT NULL,      -- arrived, recruited, or met: had their first contact with a member of an arm
    design VARCHAR,                -- For met, that member's. NULL, like the next two, otherwise
    arm VARCHAR,                   -- That member's arm
    bucket INTEGER,                -- That member's bucket
    users BIGINT NOT NULL          -- People whom the assignment did not know, in an arm or not
);

CREATE VIEW newcomers AS
SELECT experiment, user_id,
    coalesce(cluster_id, if(strlen(cluster_of_user) > length(cluster_of_user), url_encode(cluster_of_user), cluster_of_user))
        AS cluster_id,
    design, arm, bucket, greatest(since, arrivals.day) AS entry, recruiter
FROM bookkeeping.arrivals JOIN bookkeeping.enrolments USING (experiment, user_id)
    LEFT JOIN bookkeeping.recruits USING (experiment, user_id)
WHERE arm IS NOT NULL;

CREATE TABLE newcomer_metrics (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    design VARCHAR NOT NULL,       -- cluster or user
    arm VARCHAR,                   -- Of the unit that they count for. NULL in the rows that take back what counts more than once
    bucket INTEGER,                -- That unit's bucket
    with_members BOOLEAN NOT NULL, -- Whether that unit is one of members
    overlap DOUBLE NOT NULL,       -- In a row with no arm, how many times the sums are taken back from all traffic
    interplay DOUBLE NOT NULL,     -- In such a row, how many times they are added for effects that multiply
    is_own BOOLEAN NOT NULL,       -- Whether the unit is their own, and not a recruiter's
    metric VARCHAR NOT NULL,       -- Its name in the project file
    numerator DOUBLE NOT NULL,     -- Sum over these newcomers
    denominator DOUBLE NOT NULL,   -- Their number, or for a ratio the sum of its denominator
    users BIGINT NOT NULL          -- Newcomers who count in this row
);

CREATE TABLE bookkeeping.newcomer_caps AS FROM metric_caps LIMIT 0;

-- The headline rows of readouts, for newcomers alone and for members and newcomers together.
CREATE TABLE cohort_readouts AS FROM readouts LIMIT 0;
ALTER TABLE cohort_readouts ADD COLUMN cohort VARCHAR; -- newcomers or everyone
ALTER TABLE cohort_readouts ADD COLUMN numerator_share DOUBLE; -- The cohort's share of everyone's total, in both arms
ALTER TABLE cohort_readouts ADD COLUMN denominator_share DOUBLE; -- Its share of the users, or of a ratio's denominator

ALTER TABLE verdicts ADD COLUMN cohort VARCHAR DEFAULT 'members'; -- Whom it is of: everyone, or members
ALTER TABLE bookkeeping.analysis_plans ADD COLUMN cohort VARCHAR DEFAULT 'members';

CREATE VIEW bookkeeping.headlines AS
SELECT *, 'members' AS cohort FROM readouts WHERE headline UNION ALL BY NAME FROM cohort_readouts;

-- Each verdict beside the readout that it is of.
CREATE VIEW bookkeeping.judged AS
FROM bookkeeping.headlines
    JOIN (SELECT * EXCLUDE (p_value) FROM verdicts) USING (experiment, day, design, metric, arm, method, cohort);

ALTER TABLE full_rollout ADD COLUMN members_effect DOUBLE; -- The effect on members alone. NULL unless newcomers are in the other figures
ALTER TABLE full_rollout ADD COLUMN members_baseline DOUBLE; -- The same for the baseline

ALTER TABLE triggers ADD COLUMN newcomers BIGINT; -- The arm's newcomers who have entered. NULL, like the next three, if the decision is on members
ALTER TABLE triggers ADD COLUMN newcomers_triggered BIGINT; -- As triggered, for newcomers
ALTER TABLE triggers ADD COLUMN newcomers_served BIGINT; -- As served, for newcomers
ALTER TABLE triggers ADD COLUMN newcomers_served_wrong BIGINT; -- As served_wrong, for newcomers
