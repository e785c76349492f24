CREATE TABLE triggers (
    experiment VARCHAR NOT NULL,   -- Its name in the project file; it has rows only if it has a trigger
    day DATE NOT NULL,             -- Cumulative from the start through this day
    design VARCHAR NOT NULL,       -- cluster or user
    arm VARCHAR NOT NULL,          -- Control has a row too
    users BIGINT NOT NULL,         -- The arm's users who have entered
    triggered BIGINT NOT NULL,     -- Those with a trigger event since their entry
    served BIGINT,                 -- Those of them whose events name an arm. NULL without arm_property
    served_wrong BIGINT,           -- Those of them who were ever served another arm than this one
    difference DOUBLE,             -- The share who triggered less control's, adjusted for activity before the start
    p_value DOUBLE                 -- Of that difference, allowing for clusters; two-sided and not corrected
);

CREATE TABLE wrong_arms (
    experiment VARCHAR NOT NULL,   -- Its name in the project file
    day DATE NOT NULL,             -- Cumulative from the start through this day
    assigned VARCHAR,              -- NULL for known users who are in no arm, or not yet, and were served a treatment
    served VARCHAR NOT NULL,       -- What the trigger's arm_property says. A day lists the 20 commonest pairs
    users BIGINT NOT NULL,         -- Users with this pair
    example VARCHAR NOT NULL       -- The id of one of them
);

CREATE TABLE triggered_readouts (
    experiment VARCHAR NOT NULL,   -- Its name in the project file; it has rows only if it has a trigger
    day DATE NOT NULL,             -- Cumulative from the start through this day
    design VARCHAR NOT NULL,       -- cluster or user
    metric VARCHAR NOT NULL,       -- Its name in the project file
    arm VARCHAR NOT NULL,          -- The arm compared with control
    method VARCHAR NOT NULL,       -- The headline
    effect DOUBLE,                 -- The arm's level less control's, among the users who triggered
    std_error DOUBLE,              -- Of the effect
    ci_low DOUBLE,                 -- At the experiment's alpha, for one look on a day fixed in advance
    ci_high DOUBLE,                -- The other end
    p_value DOUBLE,                -- Two-sided, and not corrected
    relative_effect DOUBLE,        -- The effect over the size of control's level; 0.05 is 5%
    relative_ci_low DOUBLE,        -- As in readouts
    relative_ci_high DOUBLE,       -- The other end
    variance_reduction DOUBLE,     -- As in readouts
    headline BOOLEAN NOT NULL,     -- Always true
    status VARCHAR NOT NULL,       -- trigger_rates_differ, or as in readouts
    note VARCHAR,                  -- The reason in words, or a warning
    control_mean DOUBLE,           -- The level of control's users who triggered
    treatment_mean DOUBLE,         -- The level of this arm's
    control_users BIGINT NOT NULL, -- Users who triggered and count in control
    treatment_users BIGINT NOT NULL, -- Users who triggered and count in this arm
    degrees_of_freedom DOUBLE,     -- Of the t-test
    always_valid_p_value DOUBLE,   -- As in readouts
    always_valid_ci_low DOUBLE,    -- As in readouts
    always_valid_ci_high DOUBLE,   -- As in readouts
    always_valid_relative_ci_low DOUBLE, -- As in readouts
    always_valid_relative_ci_high DOUBLE, -- As in readouts
    planned_end_p_value DOUBLE,    -- As in readouts
    planned_end_ci_low DOUBLE,     -- As in readouts
    planned_end_ci_high DOUBLE,    -- As in readouts
    planned_end_relative_ci_low DOUBLE, -- As in readouts
    planned_end_relative_ci_high DOUBLE, -- As in readouts
    triggered_share DOUBLE,        -- Of the two arms' users who count
    diluted_effect DOUBLE,         -- The effect on everyone, if those who did not trigger were not affected
    diluted_std_error DOUBLE,      -- Of the diluted effect
    diluted_ci_low DOUBLE,         -- At the experiment's alpha, for one look
    diluted_ci_high DOUBLE,        -- The other end
    diluted_relative_effect DOUBLE, -- Over the level of all of control's users
    diluted_relative_ci_low DOUBLE, -- NULL where that level cannot be told from zero
    diluted_relative_ci_high DOUBLE -- The other end
);

-- As bookkeeping.looks, for the users who triggered.
CREATE TABLE bookkeeping.triggered_looks AS FROM bookkeeping.looks LIMIT 0;
