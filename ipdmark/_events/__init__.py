"""The event logs, which both daemons write and which `trace` and the detector read.

`write` makes their lines. On the way back, `lines` finds the JSON objects however the log was saved, `read` makes
events of them with `challenges` and the checks of `fields`, and `logs` keeps count of what was wrong.
"""
