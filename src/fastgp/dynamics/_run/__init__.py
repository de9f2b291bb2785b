"""Runs a fitted system."""
