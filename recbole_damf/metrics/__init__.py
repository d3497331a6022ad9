"""Metrics over (user, rating, score)."""
