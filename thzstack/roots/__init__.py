"""Seeds, fitters and the choice of root. A fitter sees an equation, not a stack."""
