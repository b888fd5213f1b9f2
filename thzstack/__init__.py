"""Complex refractive indices of layered samples from terahertz time-domain spectroscopy."""
