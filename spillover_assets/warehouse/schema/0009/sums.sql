-- The days on which an earlier release may have added a row's value to its sender once for each recipient. The next run
-- looks at their events, which a migration cannot see on Spark, and empties this table.
CREATE TABLE bookkeeping.summed_by_recipient AS
SELECT DISTINCT day FROM bookkeeping.file_days
WHERE with_target > 1 AND with_value > 1 AND day IN (SELECT day FROM bookkeeping.loaded_days);
