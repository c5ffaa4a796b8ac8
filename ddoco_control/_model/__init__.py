"""The scaled state-space model of a plant, and its steady states."""
