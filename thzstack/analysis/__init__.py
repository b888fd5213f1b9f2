"""From a measurement and a stack to results and plots."""
