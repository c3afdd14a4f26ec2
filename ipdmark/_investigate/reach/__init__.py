"""The links from a console to its daemons, and what they show of each clock."""
