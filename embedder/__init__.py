"""The router's daemon. Its interface is the `ipdmark-embedder` command."""
