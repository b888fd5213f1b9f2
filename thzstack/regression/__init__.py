"""Parameters that hold at all frequencies, fitted by least squares with priors."""
