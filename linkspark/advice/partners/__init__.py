"""Whether the wrong partners are who they were taken for, and what hangs on it."""
