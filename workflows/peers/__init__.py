"""The mapmakers that the benchmark compares, one a file, and the stopwatch that they share."""
