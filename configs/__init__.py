"""Example configs, which `ipdmark example` prints."""
