-- How each version of a part read the numbers and dates that can be read in two ways.
CREATE TABLE bookkeeping.readings (
    source_key VARCHAR NOT NULL,
    file VARCHAR NOT NULL,
    stamp VARCHAR NOT NULL,
    question VARCHAR NOT NULL,     -- decimal, order, count or currency
    choice VARCHAR NOT NULL,       -- Such as "," or day_first
    basis VARCHAR NOT NULL,        -- proved by a cell of its own, followed from another part, or assumed
    place VARCHAR NOT NULL,        -- The line of an example
    cell VARCHAR NOT NULL          -- That number or date
);
