"""The monitoring host's daemon. Its interface is the `ipdmark-detector` command."""
