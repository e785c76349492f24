"""The second engine: the large tables as Parquet files, and their SQL on Spark."""
