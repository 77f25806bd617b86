"""Turn a TOML file into the cells of a study."""
