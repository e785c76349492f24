"""Units in, arms and buckets out."""
