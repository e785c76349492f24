"""The plain loop that runs a project's stages. Dagster's job and assets call it, and it knows nothing of them."""
