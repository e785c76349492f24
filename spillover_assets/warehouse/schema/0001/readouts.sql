CREATE TABLE covariates (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    design VARCHAR NOT NULL,       -- cluster or user
    metric VARCHAR NOT NULL,       -- The metric that it may help to predict
    covariate VARCHAR NOT NULL,    -- A candidate; history is the metric itself before the start
    chosen BOOLEAN NOT NULL,       -- CUPAC uses it: history, or picked by LASSO with one sign in two earlier periods
    rank INTEGER,                  -- Among those chosen, from 1; with few buckets only the first are used
    position INTEGER NOT NULL,     -- Among the metric's candidates
    first_day DATE NOT NULL,       -- Of the days that it is measured on
    last_day DATE NOT NULL         -- The day before the start
);

CREATE TABLE balance (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    design VARCHAR NOT NULL,       -- cluster or user
    metric VARCHAR NOT NULL,       -- Measured before the start
    arm VARCHAR NOT NULL,          -- The arm compared with control
    control_mean DOUBLE,           -- The metric in control
    treatment_mean DOUBLE,         -- The metric in this arm
    std_error DOUBLE,              -- Of their difference
    p_value DOUBLE,                -- Not corrected
    status VARCHAR NOT NULL        -- As in readouts
);

CREATE TABLE bookkeeping.covariate_sums (
    experiment VARCHAR NOT NULL,
    design VARCHAR NOT NULL,
    metric VARCHAR NOT NULL,
    attribute VARCHAR,             -- NULL, with segment, for all users
    segment VARCHAR,
    arm VARCHAR NOT NULL,
    bucket INTEGER NOT NULL,
    entry DATE NOT NULL,
    fold INTEGER NOT NULL,
    users BIGINT NOT NULL,
    features DOUBLE[] NOT NULL     -- Sums over those users, by covariates.position
);

CREATE TABLE bookkeeping.covariate_sample (
    experiment VARCHAR NOT NULL,
    design VARCHAR NOT NULL,
    metric VARCHAR NOT NULL,
    user_id VARCHAR NOT NULL,      -- The users that the model learns from, without their arms
    unit VARCHAR NOT NULL,
    entry DATE NOT NULL,
    fold INTEGER NOT NULL,
    features DOUBLE[] NOT NULL
);

CREATE TABLE readouts (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    design VARCHAR NOT NULL,       -- cluster or user
    metric VARCHAR NOT NULL,       -- Its name in the project file
    arm VARCHAR NOT NULL,          -- The arm compared with control
    method VARCHAR NOT NULL,       -- dim, cuped, cupac or user_cupac
    effect DOUBLE,                 -- The arm's level less control's
    std_error DOUBLE,              -- Of the effect
    ci_low DOUBLE,                 -- At the experiment's alpha, for one look on a day fixed in advance
    ci_high DOUBLE,                -- The other end
    p_value DOUBLE,                -- Two-sided, and not corrected: see verdicts
    relative_effect DOUBLE,        -- The effect over the size of control's level; 0.05 is 5%
    relative_ci_low DOUBLE,        -- Fieller's; NULL where control's level cannot be told from zero
    relative_ci_high DOUBLE,       -- The other end
    variance_reduction DOUBLE,     -- Share of dim's variance that the method removed
    headline BOOLEAN NOT NULL,     -- The method to decide on
    status VARCHAR NOT NULL,       -- ok, not_yet, blocked, too_few_buckets, zero_denominator, no_variance or not_finite
    note VARCHAR,                  -- The reason in words, or a warning
    control_mean DOUBLE,           -- Control's level, adjusted by the method
    treatment_mean DOUBLE,         -- This arm's level, adjusted by the method
    control_users BIGINT NOT NULL, -- Users who count in control
    treatment_users BIGINT NOT NULL, -- Users who count in this arm
    degrees_of_freedom DOUBLE,     -- Of the t-test
    always_valid_p_value DOUBLE,   -- Holds however many days are looked at
    always_valid_ci_low DOUBLE,    -- Holds on all days at once
    always_valid_ci_high DOUBLE,   -- The other end
    always_valid_relative_ci_low DOUBLE, -- The same for the relative effect
    always_valid_relative_ci_high DOUBLE -- The other end
);

-- The headline rows of readouts, for each value of an attribute.
CREATE TABLE segment_readouts AS SELECT * FROM readouts;
ALTER TABLE segment_readouts ADD COLUMN attribute VARCHAR;
ALTER TABLE segment_readouts ADD COLUMN segment VARCHAR;
ALTER TABLE segment_readouts ADD COLUMN corrected_p_value DOUBLE;

CREATE TABLE verdicts (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    design VARCHAR NOT NULL,       -- cluster or user
    metric VARCHAR NOT NULL,       -- Its name in the project file
    arm VARCHAR NOT NULL,          -- The arm compared with control
    method VARCHAR NOT NULL,       -- The headline
    role VARCHAR NOT NULL,         -- primary, secondary or guardrail; each role's metrics and arms are one family
    correction VARCHAR NOT NULL,   -- holm, benjamini_hochberg or none; always none for a guardrail
    p_value DOUBLE,                -- As in readouts
    corrected_p_value DOUBLE,      -- For the family
    verdict VARCHAR,               -- better, worse or inconclusive, by the metric's direction; NULL with no test
    corrected_always_valid_p_value DOUBLE, -- For the family, and for looking every day
    always_valid_verdict VARCHAR   -- The verdict for whoever may stop early
);
