"""The daemons' TOML config: its schema, and reading it. docs/config.md is the reference."""
