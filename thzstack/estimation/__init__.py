"""Least squares with priors, for any parameters and any rows of data. It knows no physics."""
