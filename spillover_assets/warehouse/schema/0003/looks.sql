-- The last look of an experiment whose end was planned spends the alpha that the daily looks left. These columns are
-- NULL on any other day than the end that was set at the first readout.
ALTER TABLE readouts ADD COLUMN planned_end_p_value DOUBLE; -- Holds on the planned last day, after daily looks
ALTER TABLE readouts ADD COLUMN planned_end_ci_low DOUBLE; -- Holds together with all earlier days' always-valid ones
ALTER TABLE readouts ADD COLUMN planned_end_ci_high DOUBLE; -- The other end
ALTER TABLE readouts ADD COLUMN planned_end_relative_ci_low DOUBLE; -- The same for the relative effect
ALTER TABLE readouts ADD COLUMN planned_end_relative_ci_high DOUBLE; -- The other end
ALTER TABLE segment_readouts ADD COLUMN planned_end_p_value DOUBLE; -- As in readouts
ALTER TABLE segment_readouts ADD COLUMN planned_end_ci_low DOUBLE; -- As in readouts
ALTER TABLE segment_readouts ADD COLUMN planned_end_ci_high DOUBLE; -- As in readouts
ALTER TABLE segment_readouts ADD COLUMN planned_end_relative_ci_low DOUBLE; -- As in readouts
ALTER TABLE segment_readouts ADD COLUMN planned_end_relative_ci_high DOUBLE; -- As in readouts

-- All of these are NULL in the rows of earlier releases.
ALTER TABLE verdicts ADD COLUMN alpha DOUBLE; -- The level of the verdicts and of the readout's intervals
ALTER TABLE verdicts ADD COLUMN definition VARCHAR; -- What the metric measured
ALTER TABLE verdicts ADD COLUMN direction VARCHAR; -- up or down: which way is better
ALTER TABLE verdicts ADD COLUMN margin DOUBLE; -- A guardrail's tolerable harm, relative to control's level; 0.01 is 1%
ALTER TABLE verdicts ADD COLUMN always_valid_margin_verdict VARCHAR; -- The harm is within, beyond or unclear; NULL with no margin or test
ALTER TABLE verdicts ADD COLUMN corrected_planned_end_p_value DOUBLE; -- For the family, on the planned last day only
ALTER TABLE verdicts ADD COLUMN planned_end_verdict VARCHAR; -- The verdict of an experiment that ended as planned
ALTER TABLE verdicts ADD COLUMN planned_end_margin_verdict VARCHAR; -- Its verdict on the margin

-- What a day's sequential test needs of the days before. A readout without figures is no look, and has no row.
CREATE TABLE bookkeeping.looks (
    experiment VARCHAR NOT NULL,
    day DATE NOT NULL,
    design VARCHAR NOT NULL,
    metric VARCHAR NOT NULL,
    attribute VARCHAR,             -- NULL, with segment, for all users
    segment VARCHAR,
    arm VARCHAR NOT NULL,
    method VARCHAR NOT NULL,
    correlation DOUBLE NOT NULL,   -- Of the effect's error with that of the look before
    buckets BIGINT[] NOT NULL,     -- Twice each bucket's number, plus 1 unless it is control's
    errors DOUBLE[] NOT NULL       -- Their contributions to the effect's error, scaled to a length of 1
);

ALTER TABLE bookkeeping.analysis_plans ADD COLUMN secondary VARCHAR[] DEFAULT []; -- The plan's other metrics
ALTER TABLE bookkeeping.analysis_plans ADD COLUMN other_primary VARCHAR[] DEFAULT []; -- Each other choice of primary metrics that was read out, in JSON
ALTER TABLE bookkeeping.analysis_plans ADD COLUMN end_moved BOOLEAN DEFAULT false; -- It was read out with another end than the plan's
UPDATE bookkeeping.analysis_plans AS plans SET secondary = (
    SELECT coalesce(list(DISTINCT metric ORDER BY metric), []) FROM verdicts
    WHERE verdicts.experiment = plans.experiment AND role = 'secondary'
);
