"""The stages as Dagster assets, with the job, schedule and sensor that keep them current."""
