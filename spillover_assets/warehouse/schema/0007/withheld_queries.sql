-- A query may hold a secret, and addresses kept some: a token in the place of a user, and keys under less usual names.
-- All are taken out of the recorded settings, and out of the texts that quote them.
CREATE TEMPORARY MACRO without_tokens(text) AS regexp_replace(
    regexp_replace(text, '(https?://)[^/@:$\s"]+:?@', '\1***@', 'g'),
    '(?i)([?&;](?:[\w.-]*(?:-key|accesskey|passphrase|authorization)[\w.-]*|key|auth|code|pass|jwt|sas)=)[^&\s"\\$]+',
    '\1***',
    'g'
);
CREATE TEMPORARY MACRO withheld(place) AS json(
    without_tokens(if((place ->> 'query') IS NULL, place, json_merge_patch(place, '{"query": "***"}')))
);

UPDATE bookkeeping.standings SET findings = without_tokens(findings), settings = json_merge_patch(settings, json_object(
    'sources', [withheld(source) FOR source IN json_extract(settings, '$.sources[*]')],
    'users', withheld(settings -> 'users')
));

UPDATE bookkeeping.standings SET settings = json_merge_patch(settings, json_object('experiments', patches.patch))
FROM (
    SELECT experiment, json_group_object(key, json_object('assignments', withheld(value -> 'assignments'))) AS patch
    FROM bookkeeping.standings, json_each(settings, '$.experiments')
    WHERE (value ->> 'assignments') IS NOT NULL GROUP BY experiment
) AS patches
WHERE standings.experiment = patches.experiment;

-- A reason cuts a long setting short with an ellipsis.
UPDATE decisions SET reason = without_tokens(regexp_replace(reason, '("query": ")(?:[^"\\…]|\\[^…])*', '\1***', 'g'));

DROP MACRO withheld;
DROP MACRO without_tokens;
DELETE FROM bookkeeping.published;
