"""One module a subcommand. Each imports its heavy dependencies only when it runs."""
