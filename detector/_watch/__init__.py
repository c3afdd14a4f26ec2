"""The detector's side of a case: the times and sizes of a target's packets, for a console."""
