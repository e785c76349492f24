-- A property's profile gains an example of a value that is no time, one that is no version, and one that is out of order
-- as text. They come from the stored events, since the files may have expired.
UPDATE bookkeeping.file_days SET profiles = merged FROM (
    SELECT file_days.rowid AS place, json_group_object(name, json_object(
        'any', profile -> 'any', 'NUMBER', profile -> 'NUMBER', 'BOOLEAN', profile -> 'BOOLEAN', 'DATE', profile -> 'DATE',
        'TIME', coalesce(no_time, profile ->> 'DATE'), 'VERSION', no_version, 'TEXT', unsorted
    ))::VARCHAR AS merged
    FROM bookkeeping.file_days
    CROSS JOIN (SELECT name, profiles -> name AS profile FROM unnest(json_keys(profiles)) AS names(name))
    JOIN (
        SELECT day, behavior, name,
            min(example) FILTER (NOT regexp_matches(cell, '^[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ](?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9](?:\.[0-9]+)?)?( ?(?:Z|UTC|([-+])([01][0-9])(?::?([0-5][0-9]))?))?)?\z')) AS no_time,
            min(example) FILTER (NOT regexp_matches(cell, '^[vV]?([0-9]{1,12})(?:\.([0-9]{1,12}))?(?:\.([0-9]{1,12}))?(?:\.([0-9]{1,12}))?(?:-([A-Za-z]+)\.?([0-9]{0,12}))?(?:\+[0-9A-Za-z.-]+)?\z')) AS no_version,
            min(example) FILTER (NOT regexp_matches(cell, '^[0-9]{4}-[0-9]{2}-[0-9]{2}') AND regexp_matches(cell, '(?i)[0-9][./][0-9]|^v[0-9]+\z|(?:^|[^0-9:])[0-9]:[0-9]{2}|[0-9] ?[ap]m\z|[0-9]-[0-9]{1,2}-[0-9]|[0-9][-/ ](?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ,]+[0-9]|(?:^| )(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-. ]+[0-9]')) AS unsorted
        FROM (
            SELECT day, behavior, name, properties ->> name AS cell,
                CASE WHEN lower(cell) NOT IN ('na', 'n/a', '#n/a', '<na>', 'nan', 'nat', 'null', 'none', '.', '-') THEN left(cell, 60) END AS example
            FROM (
                SELECT *, unnest(json_keys(properties)) AS name
                FROM (SELECT DISTINCT day, behavior, properties FROM interactions WHERE properties IS NOT NULL)
            )
        ) GROUP BY ALL
    ) USING (day, behavior, name)
    GROUP BY ALL HAVING count(*) = len(json_keys(any_value(profiles)))
) WHERE file_days.rowid = place;
