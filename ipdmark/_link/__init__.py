"""What a console and a daemon say to each other, over a socket or through `ipdmark agent`."""
