"""Learns a `System` from records of inputs and outputs."""
