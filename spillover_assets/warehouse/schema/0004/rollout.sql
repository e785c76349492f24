CREATE TABLE full_rollout (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    metric VARCHAR NOT NULL,       -- Its name in the project file
    arm VARCHAR NOT NULL,          -- The arm compared with control. Both designs are pooled
    direct_effect DOUBLE,          -- Of a user's own treatment, with the same friends treated
    spillover_effect DOUBLE,       -- Of all of a user's friends being treated, against none
    spillover_p_value DOUBLE,      -- Of no spillover; two-sided, for one look and not corrected
    effect DOUBLE,                 -- The sum of the two: everyone treated against nobody, given the assumption
    std_error DOUBLE,              -- Of the effect
    ci_low DOUBLE,                 -- At the experiment's alpha, for one look
    ci_high DOUBLE,                -- The other end
    relative_effect DOUBLE,        -- The effect over the baseline; 0.05 is 5%
    relative_ci_low DOUBLE,        -- NULL, with the relative effect, where the baseline cannot be told from zero
    relative_ci_high DOUBLE,       -- The other end
    baseline DOUBLE,               -- The metric with nobody treated
    assumption VARCHAR,            -- To show wherever the effect is shown
    status VARCHAR NOT NULL,       -- ok, weak_ties, too_few_clusters, too_few_events, too_large, or a readout's status
    note VARCHAR                   -- The reason in words, or a warning
);

CREATE TABLE exposure_response (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    metric VARCHAR NOT NULL,       -- Its name in the project file
    arm VARCHAR NOT NULL,          -- The arm compared with control
    treated BOOLEAN NOT NULL,      -- Whether this row's users are in that arm, and not in control
    exposure DOUBLE NOT NULL,      -- The share of their contact that came from treated users
    outcome DOUBLE NOT NULL,       -- Their mean outcome, adjusted for what was known before the start
    ci_low DOUBLE,                 -- Of that mean, at the experiment's alpha
    ci_high DOUBLE,                -- The other end
    users BIGINT NOT NULL          -- Users in this row, who had about the same exposure by chance
);
