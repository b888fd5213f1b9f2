"""The one catalogue of uncertainties, and the one budget that carries them to every answer."""
