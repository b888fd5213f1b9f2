"""Work on many traces: chunks, workers, checkpoints and the gathering of their results."""
