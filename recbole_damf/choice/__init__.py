"""What users choose to rate: the signals, how they are blended, and their fit."""
