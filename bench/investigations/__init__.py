"""`scripts/bench investigations`: whole cases over SSH, beside passive correlation."""
