"""TOAST data in, arrays out; maps, templates and checkpoints to and from disk."""
