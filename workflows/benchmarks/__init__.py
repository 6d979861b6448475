"""The mapmakers that `benchmark` compares, one a file, and the stopwatches that time them."""
