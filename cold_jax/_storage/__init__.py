"""What users keep: checkpoints and solution files, with their format versions."""
