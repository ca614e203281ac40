"""The `where` setting: a condition in Spark SQL, which Spark tests where it runs, and Arrow in process."""
