"""A closed case, for people and for other programs."""
