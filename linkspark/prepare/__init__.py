"""From the rows of a source to shards: check, shuffle, pack."""
