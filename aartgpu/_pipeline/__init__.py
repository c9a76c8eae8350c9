"""Whole jobs, each of which fills a folder and can resume: runs, surveys, fields, fits, films and exports."""
