-- The people whom `spillover forget --user` erased. A hash recognises an id when a source has it again.
CREATE TABLE bookkeeping.erased (
    salt VARCHAR NOT NULL,         -- Random
    hash VARCHAR NOT NULL,         -- MD5 of the salt followed by the id
    length INTEGER NOT NULL        -- Of the id, in characters, so that it can be found inside a longer text
);

-- The ids and messages that only forgotten days had. It is empty again once no file holds them.
CREATE TABLE bookkeeping.fading AS FROM bookkeeping.erased;

-- The work that `spillover forget` has yet to finish.
CREATE TABLE bookkeeping.forgetting (
    step VARCHAR NOT NULL,         -- delete, or compact if only the warehouse's free blocks are left to clear
    before DATE                    -- The first day whose events are kept, if older ones are to be deleted
);
