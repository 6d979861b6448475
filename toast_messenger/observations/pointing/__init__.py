"""From TOAST's pointing operators to pixels, weights and offsets."""
