"""Reads tags from packet times: screen, align, search, decide. docs/mark.md has the method and the proof."""
