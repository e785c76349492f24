CREATE TABLE interference (
    experiment VARCHAR NOT NULL,   -- Its name in the project file; it has rows only if it runs both designs
    day DATE NOT NULL,             -- Cumulative from the start through this day
    metric VARCHAR NOT NULL,       -- Its name in the project file
    arm VARCHAR NOT NULL,          -- The arm compared with control, in both designs
    method VARCHAR NOT NULL,       -- The headline
    user_effect DOUBLE,            -- As in readouts
    cluster_effect DOUBLE,         -- As in readouts
    user_exposure_contrast DOUBLE, -- As in containment
    cluster_exposure_contrast DOUBLE, -- As in containment
    difference DOUBLE,             -- cluster_effect less user_effect; zero on average if nothing spills over
    difference_std_error DOUBLE,   -- Of the difference
    difference_ci_low DOUBLE,      -- At the experiment's alpha, for one look
    difference_ci_high DOUBLE,     -- The other end
    p_value DOUBLE,                -- Of the difference, by Welch's t; two-sided and not corrected
    full_rollout_effect DOUBLE,    -- Everyone treated against nobody treated, given the assumption
    full_rollout_std_error DOUBLE, -- Of the full-rollout effect
    full_rollout_ci_low DOUBLE,    -- At the experiment's alpha, for one look
    full_rollout_ci_high DOUBLE,   -- The other end
    full_rollout_relative_effect DOUBLE, -- Over the level with nobody treated; 0.05 is 5%
    full_rollout_relative_ci_low DOUBLE, -- NULL, with the relative effect, where control's level cannot be told from zero
    full_rollout_relative_ci_high DOUBLE, -- The other end
    assumption VARCHAR NOT NULL,   -- To show wherever the full-rollout effect is shown
    status VARCHAR NOT NULL,       -- ok, contrasts_too_close, no_spillover_events, ramps_differ, or a readout's status
    note VARCHAR                   -- The reason in words, or a warning
);
