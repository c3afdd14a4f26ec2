"""The router's side of `ipdmark investigate`. A console's session reads its orders, and the docket carries them out."""
