"""A running investigation.

The `inquiry` decides what happens next, by the `census` and the `plan`, and takes the time as an argument. It has
`posts`, one for each daemon, and at most one of the `rounds` under way. `run` gives it real links and a real clock,
and shows its `progress`.
"""
