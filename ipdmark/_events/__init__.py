"""The event logs, which both daemons write and which `trace` and the detector read.

`write` makes their lines. On the way back, `lines` and `documents` find the JSON objects however the log was saved.
`read` makes events of them with `challenges`, `health` and the checks of `fields`, or `plain` does so more quickly.
`logs` keeps count of what was wrong, and `copies` leaves out what came twice.
"""
