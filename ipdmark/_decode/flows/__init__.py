"""The table of the flows in view. It feeds each packet to every reader, and knows nothing of marks."""
