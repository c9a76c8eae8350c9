"""Configurations: their keys, and reading them from TOML or from AART's settings."""
