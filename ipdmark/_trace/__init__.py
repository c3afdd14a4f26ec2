"""Joins embedder and detector logs: which inside flow did a detected one come from?

Lines are outlined into an `index`, from which `choose` picks those that bear on the `question`. `join` finds their
origins, and the `answer` is shown by `records`, `table` or `page`.
"""
