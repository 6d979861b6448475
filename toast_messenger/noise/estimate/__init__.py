"""Learning the noise from timestreams. `spectra` is the way in."""
