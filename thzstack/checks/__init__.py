"""The one registry of checks, from which every analysis takes its warnings."""
