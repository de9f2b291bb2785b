"""Turns arrays and frames into checked records."""
