ALTER TABLE full_rollout ADD COLUMN spillover_std_error DOUBLE;  -- The standard error of spillover_effect
ALTER TABLE full_rollout ADD COLUMN at_others_cost BOOLEAN;  -- Whether a gain at one end of the events is clearly not borne out at the other
