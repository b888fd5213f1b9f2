"""Recorded pulses: their spectra, phase and noise."""
