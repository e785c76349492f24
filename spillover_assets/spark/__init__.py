"""The heavy stages on a Spark cluster. Only the modules that start work there import pyspark or redis."""
