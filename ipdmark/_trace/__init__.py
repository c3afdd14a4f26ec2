"""Joins embedder and detector logs: which inside flow did a detected one come from?

Logs come from files or from `clickhouse`, and their lines are outlined into an `index`. From it, `choose` picks the
events that bear on the `question`, with the detections that are read from a `capture` as `foreign` ones.
`join` sets the detections against the `spans` of the marks. `cautions` adds doubts, and `sightings` drops what a proof
outdoes. The `answer` is shown by `records`, `table` or `page`, in the words of `phrases` and `worth`.
The page's parts are `headline`, `timeline` and `certainty`.
"""
