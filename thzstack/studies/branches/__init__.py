"""The solutions that differ by multiples of 2π in phase."""
