"""From checked rows to buckets of whole blocks."""
