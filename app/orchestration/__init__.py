"""Sagas that are given as data, and whose steps are in the company's own services."""
