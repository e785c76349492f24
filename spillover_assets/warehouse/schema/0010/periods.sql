-- The headline rows of readouts for each week since a user's own entry, by itself, as far as it is known on the day.
CREATE TABLE period_readouts AS FROM readouts LIMIT 0;
ALTER TABLE period_readouts ADD COLUMN cohort VARCHAR; -- Whom it is of, as in verdicts: everyone, or members
ALTER TABLE period_readouts ADD COLUMN period INTEGER; -- 1 is each user's first seven days
ALTER TABLE period_readouts ADD COLUMN days DOUBLE; -- The days of it that its users have had, on average. 7 once it is over for all
ALTER TABLE period_readouts ADD COLUMN recent BOOLEAN; -- It is the last whole week that has enough users, or a later one
ALTER TABLE period_readouts ADD COLUMN earlier_effect DOUBLE; -- The effect in a week, for the same users on the same days of their earlier weeks
ALTER TABLE period_readouts ADD COLUMN earlier_relative_effect DOUBLE; -- That effect over the size of control's level then
ALTER TABLE period_readouts ADD COLUMN earlier_p_value DOUBLE; -- Of that effect, for one look
ALTER TABLE period_readouts ADD COLUMN differs_p_value DOUBLE; -- Both the effect and the lift differ from those. Holds over all days and periods
ALTER TABLE period_readouts ADD COLUMN differs_one_look_p_value DOUBLE; -- The same for one period on one day, both fixed in advance

-- The sums of each user's present week, from its first day through the day. The columns are those of newcomer_metrics,
-- and is_own is NULL for members.
CREATE TABLE bookkeeping.period_sums AS FROM newcomer_metrics LIMIT 0;
ALTER TABLE bookkeeping.period_sums ADD COLUMN entered DATE;
ALTER TABLE bookkeeping.period_sums ADD COLUMN week_start DATE;

CREATE TABLE bookkeeping.period_caps AS FROM metric_caps LIMIT 0;
