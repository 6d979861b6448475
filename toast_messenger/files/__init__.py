"""Maps, templates and checkpoints on disk, with their versions."""
