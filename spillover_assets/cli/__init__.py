"""The `spillover` command: one module per subcommand, each with a function named `command`."""
