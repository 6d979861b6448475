"""Signal that follows the azimuth, the half-wave plate or the like."""
