"""Whole jobs, each of which fills a folder and can resume."""
