"""Maps as plain arrays, and tables to print."""
