"""Carrying runs through their steps."""
