"""n and k at each frequency: for one scan, a series, or several observations."""
