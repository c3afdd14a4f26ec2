"""A case: its record, its weighing and its verdicts. Nothing here reads a clock or talks to a daemon."""
