"""The units, which `ipdmark example` prints."""
