ALTER TABLE full_rollout ADD COLUMN spillover_std_error DOUBLE;  -- The standard error of spillover_effect
ALTER TABLE full_rollout ADD COLUMN rivalry_p_value DOUBLE;  -- The test that a count's readout owes nothing to events that move between users of the two arms
ALTER TABLE full_rollout ADD COLUMN at_others_cost BOOLEAN;  -- Whether a gain at one end of the events is clearly not borne out at the other
