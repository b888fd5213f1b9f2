"""Several observations solved together at each frequency, for one unknown or several."""
