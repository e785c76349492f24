-- A finding now says what it did to the decision. Those that are on record get what their check did when they were made.
UPDATE bookkeeping.standings SET findings = to_json(list_transform(
    findings::JSON::JSON[],
    lambda finding: json_merge_patch(finding, json_object('consequence', CASE
        WHEN (finding ->> 'passed')::BOOLEAN THEN 'unchanged'
        WHEN (finding ->> 'check') IN ('sample_ratio', 'pre_period_balance') THEN 'invalid'
        WHEN (finding ->> 'check') IN ('repeated_times', 'properties_filled', 'winsorising', 'trigger_rate', 'stability')
            THEN 'unchanged'
        ELSE 'ship_with_reservations'
    END))
))::VARCHAR;
