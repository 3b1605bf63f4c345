"""From YAML and overrides to a checked config, and what is wrong with one."""
