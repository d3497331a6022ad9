"""Trained models in use: predictions, calibration, model files and recommendations. No Lightning, no RecBole."""
