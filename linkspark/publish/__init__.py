"""Writing the output folder, and the journal that lets a run resume."""
