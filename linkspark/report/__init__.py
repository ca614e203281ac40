"""Results for people: the summary on standard output, and the report page."""
