"""The challenge, format version 2: packets wait for keyed instants. docs/challenges.md has the format.

`terms` needs no numpy, so that configs and `--help` load quickly. `gates` draws the instants, and `release` says when
each packet leaves.
"""
