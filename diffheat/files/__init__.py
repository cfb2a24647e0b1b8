"""Case files, logger files and result files."""
