-- A row for each time that a day's events changed although its files did not.
CREATE TABLE bookkeeping.revisions (
    day DATE NOT NULL
);
