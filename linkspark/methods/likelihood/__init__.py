"""The mixture and the block likelihood."""
