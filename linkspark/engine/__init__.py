"""What runs the work: shards and bags, in this process or on Spark."""
