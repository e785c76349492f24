-- The people whom `spillover forget --user` erased. A hash recognises an id when a source has it again.
CREATE TABLE bookkeeping.erased (
    salt VARCHAR NOT NULL,         -- Random, and the same in every row
    hash VARCHAR NOT NULL,         -- MD5 of the salt followed by the id
    length INTEGER NOT NULL        -- Of the id, in characters, so that it can be found inside a longer text
);
