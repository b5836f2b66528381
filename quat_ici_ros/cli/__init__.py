"""The `quat-ici` command, one file per subcommand."""
