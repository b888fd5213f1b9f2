"""Whole series and images."""
