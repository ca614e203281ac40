"""The estimators: each is a kernel over shards and a driver over the sums."""
