CREATE TABLE graph_forecast (
    snapshot DATE NOT NULL,        -- The day after the window
    behavior VARCHAR NOT NULL,     -- Each behavior of the graph
    weight DOUBLE NOT NULL,        -- What one event of it on the window's last day adds to an edge
    half_life_days DOUBLE NOT NULL, -- The age at which an event counts half
    pairs BIGINT NOT NULL          -- Pairs of users learnt from; 0 if too few, so that the defaults stand
);
