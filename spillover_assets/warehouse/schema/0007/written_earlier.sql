-- Fills in the columns that earlier formats left NULL, so that no reader has to know which release wrote a row.

-- Formats 1 and 2 stored no alpha, and an experiment that ended as planned was decided by the fixed test.
CREATE TEMPORARY TABLE planned_ends AS
SELECT DISTINCT experiment, day FROM verdicts JOIN bookkeeping.analysis_plans USING (experiment)
WHERE alpha IS NULL AND day = CAST(settings ->> 'end' AS DATE);

UPDATE readouts SET
    planned_end_p_value = p_value, planned_end_ci_low = ci_low, planned_end_ci_high = ci_high,
    planned_end_relative_ci_low = relative_ci_low, planned_end_relative_ci_high = relative_ci_high
FROM planned_ends WHERE readouts.experiment = planned_ends.experiment AND readouts.day = planned_ends.day;

UPDATE verdicts SET corrected_planned_end_p_value = corrected_p_value, planned_end_verdict = verdict
FROM planned_ends WHERE verdicts.experiment = planned_ends.experiment AND verdicts.day = planned_ends.day;

DROP TABLE planned_ends;

-- The plan describes the primary metrics and the guardrails, as in "primary: count of share, up is better".
UPDATE verdicts SET definition = entries.entry.definition, direction = entries.entry.direction
FROM (
    SELECT experiment, key, regexp_extract(
        value ->> '$', '(?s)^\w+: (.*), (up|down) is better(?:, margin .*)?$', ['definition', 'direction']
    ) AS entry
    FROM bookkeeping.analysis_plans, json_each(settings)
) AS entries
WHERE verdicts.direction IS NULL AND verdicts.experiment = entries.experiment AND entries.key = 'metric ' || metric;

-- An interval's width tells its alpha. With n degrees of freedom, the chance that Student's t lies within ±t is the
-- integral of cos(x)^(n - 1) from 0 to atan(t / √n), times 2 Γ((n + 1) / 2) / (√π Γ(n / 2)).
UPDATE verdicts SET alpha = levels.alpha
FROM (
    SELECT experiment, day, round(
        1 - 2 * exp(lgamma((n + 1) / 2) - lgamma(n / 2)) / sqrt(pi())
            * angle * list_avg([pow(cos(angle * (step + 0.5) / 5000), n - 1) FOR step IN range(5000)]),
        6
    ) AS alpha
    FROM (
        SELECT experiment, day, degrees_of_freedom AS n, atan((effect - ci_low) / std_error / sqrt(n)) AS angle
        FROM readouts SEMI JOIN (FROM verdicts WHERE alpha IS NULL) USING (experiment, day) WHERE std_error > 0
        QUALIFY row_number() OVER (PARTITION BY experiment, day ORDER BY n DESC, angle) = 1
    )
) AS levels
WHERE verdicts.alpha IS NULL AND verdicts.experiment = levels.experiment AND verdicts.day = levels.day;

-- The entries of the metrics say which are primary.
UPDATE bookkeeping.analysis_plans SET settings = json_merge_patch(settings, '{"primary": null}')
WHERE json_exists(settings, '$.primary');

UPDATE experiments SET own_clusters = coalesce(own_clusters, false), regroupings = coalesce(regroupings, 0);

-- Format 1 had the size of the largest cluster only in cluster_quality. Clusters that a stopped run left without
-- that row are made again.
UPDATE bookkeeping.cluster_measures AS measures
SET largest = quality.largest, max_cluster_size = quality.max_cluster_size
FROM cluster_quality AS quality WHERE quality.snapshot = measures.snapshot AND measures.largest IS NULL;

DELETE FROM bookkeeping.partitions
WHERE stage = 'clusters' AND day IN (SELECT snapshot FROM bookkeeping.cluster_measures WHERE largest IS NULL);
