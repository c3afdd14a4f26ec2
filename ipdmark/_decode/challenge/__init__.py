"""Weighs flows against challenges' gates. docs/challenges.md has the method and the proof.

`subjects.h` keeps the `history.h` of every flow, and of every group of connections. In each of the `rounds.h`, a
screen passes a few pairs of subject and challenge on to a trial, which has a `sighting.h` and a `proof.h`. The `reader`
prices those, `live` supplies the gates, and `reported` sees that each finding is made once.
"""
