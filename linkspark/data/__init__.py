"""From the rows of a source to checked shards."""
