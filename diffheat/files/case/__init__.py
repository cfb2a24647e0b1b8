"""Case files: a problem, its sensors and its log, in TOML."""
