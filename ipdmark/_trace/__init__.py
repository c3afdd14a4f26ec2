"""Joins embedder and detector logs: which inside flow did a detected one come from?

Logs come from files or from `clickhouse`, and their lines are outlined into an `index`, which waits in a `spool`.
From each part of it, `choose` picks the events that bear on the `question`, with the detections that are read from a
`capture` as `foreign` ones. `join` sets the detections against the `spans` of the marks. `cautions` adds doubts,
`connections` tells each one once, and `paths` orders the places. `coverage` says who was watching, from each daemon's
`watch`, and `undecoded` what gave no tag. The `answer` is shown by `records`, `table` or `page`, in the words of
`phrases` and `worth`. The page is made from a `digest`, and its parts are `headline`, `timeline` and `certainty`.
"""
