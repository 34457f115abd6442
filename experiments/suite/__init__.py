"""Untuned runs on varied problems, beside default NIDS and a central solver."""
