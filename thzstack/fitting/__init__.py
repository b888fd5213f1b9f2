"""Seeds, fitters and the choice of root. A fitter sees a problem, not a stack."""
