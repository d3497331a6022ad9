"""Propensity estimators: ratings in, probabilities of being observed out."""
