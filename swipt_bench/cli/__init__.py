"""The `swipt` command. Each subcommand imports slow libraries only when it runs."""
