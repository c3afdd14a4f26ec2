"""Builds the packages. `scripts/package` runs it."""
