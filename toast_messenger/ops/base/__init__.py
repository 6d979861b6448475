"""The traits and steps that several operators share. Nothing here is public."""
