"""What commands, notebooks and Dagster all call."""
