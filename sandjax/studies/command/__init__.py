"""What `sandjax run` does with a config: run its cells, and write tables and figures."""
