"""One reader for each file format. Each turns a file into named columns, in batches."""
