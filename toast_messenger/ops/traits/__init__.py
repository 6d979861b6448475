"""The traits that several operators share, and their way into a job. Nothing here is public."""
