-- In the users file 17.0 is now 17, unless other values of its column are such as 1.10 and none is 17.
CREATE TEMP TABLE relabelled AS
SELECT attribute, value, plain FROM (
    SELECT attribute, value, regexp_replace(value, '^(-?\d+)\.0+$', '\1') AS plain,
        bool_or(regexp_matches(value, '^-?(0\d+|\d+\.\d*[1-9]\d*)$')) OVER (PARTITION BY attribute) AS has_decimals,
        bool_or(value = plain) OVER (PARTITION BY attribute, plain) AS has_plain
    FROM (SELECT DISTINCT attribute, value FROM user_attributes)
) WHERE value <> plain AND (has_plain OR NOT has_decimals);

UPDATE user_attributes SET value = plain FROM relabelled
WHERE user_attributes.attribute = relabelled.attribute AND user_attributes.value = relabelled.value;

-- Only the experiments that have such a segment are measured again.
UPDATE bookkeeping.frozen_inputs SET fingerprint = md5(fingerprint) WHERE experiment IN (
    SELECT experiment FROM segment_metrics JOIN relabelled USING (attribute) WHERE segment = value
);

DROP TABLE relabelled;
