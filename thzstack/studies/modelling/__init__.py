"""The physics of a fit of any parameter: names, priors, models, starts and checks."""
