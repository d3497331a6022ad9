"""Tuning, the leaderboard, diagnosis and their reports."""
