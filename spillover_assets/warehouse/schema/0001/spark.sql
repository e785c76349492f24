CREATE TABLE bookkeeping.parquet_root (
    id VARCHAR NOT NULL,           -- Names this warehouse's folder in the storage. No row while the engine is DuckDB
    storage VARCHAR NOT NULL,      -- As the project file gives it
    folder VARCHAR NOT NULL        -- Where the views point
);

CREATE TABLE bookkeeping.parquet_files (
    table_name VARCHAR NOT NULL,
    path VARCHAR NOT NULL,         -- Relative to the warehouse's folder in the storage
    rows BIGINT NOT NULL,
    day DATE,                      -- From here on: the partition, in the columns that its table has
    snapshot DATE,
    experiment VARCHAR,
    source_key VARCHAR,
    file VARCHAR
);
