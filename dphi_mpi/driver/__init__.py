"""One run from start to end: progress, checkpoints, signals and the verdict."""
