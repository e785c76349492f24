ALTER TABLE interactions ADD COLUMN properties VARCHAR; -- JSON: the source's properties as text. One that is empty is null, and one that is not known is left out

ALTER TABLE bookkeeping.files ADD COLUMN properties VARCHAR; -- Digest of the properties that it was read with
ALTER TABLE bookkeeping.file_days ADD COLUMN property_digest BIGINT DEFAULT 0; -- As digest, for the rows with their properties
ALTER TABLE bookkeeping.file_days ADD COLUMN profiles VARCHAR; -- JSON: for each property that the file has, examples of its kinds of value

CREATE TABLE property_gaps (
    day DATE NOT NULL,             -- A day on which a property could not be filled in
    property VARCHAR NOT NULL,     -- Its name in the project file
    behavior VARCHAR NOT NULL,     -- Of the events that lack it
    events BIGINT NOT NULL         -- Their files had expired when it was added, or have no such column
);

CREATE TABLE condition_matches (
    metric VARCHAR NOT NULL,       -- Its name in the project file
    condition VARCHAR NOT NULL,    -- A where of that metric
    matched BOOLEAN NOT NULL       -- Whether any stored event of its behaviors meets it
);
