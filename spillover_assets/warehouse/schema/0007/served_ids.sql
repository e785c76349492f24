-- A stored assignment keeps the rules that it is being served by.
ALTER TABLE experiments ADD COLUMN hashes_only_ascii BOOLEAN DEFAULT false; -- Its GrowthBook export has no SDK hash an id outside ASCII
