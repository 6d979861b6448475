"""The preconditioner for pointings that interpolate between pixels."""
