"""GPNOE and GPSSM: arguments and verbs, no numerics."""
