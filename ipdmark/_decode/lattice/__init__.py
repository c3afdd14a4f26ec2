"""Reads tags from packet times: screen, align, search, decide. docs/how-it-works.md has the method and the proof.

The screen tests every flow. One that shows the grid gets a `watch`, with a `track` for each key and step. A track's
look is a `reading` of the flow in its best view, whose `evidence` the `hunt` searches for a tag. `carrier` then tells a
carrier from a bystander, and the `ledger` sees that each tag is reported once.
"""
