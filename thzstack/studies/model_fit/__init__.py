"""``fit_model``: one measurement, several observations, or a series."""
