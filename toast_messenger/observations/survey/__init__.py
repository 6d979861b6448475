"""From streams to blocks, and from blocks to a survey and its templates."""
