"""Chain nodes, their evaluation, and geometries. Arrays in, arrays out."""
