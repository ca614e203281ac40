"""Several files, each linked to one base with errors of its own."""
