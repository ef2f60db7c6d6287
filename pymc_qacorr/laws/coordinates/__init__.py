"""The coordinates in which a sampler moves a matrix, and their choice from rough estimates."""
