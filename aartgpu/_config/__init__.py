"""Turn settings into checked objects."""
