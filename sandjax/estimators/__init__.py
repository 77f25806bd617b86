"""The entry to the core. Everything is compiled here, and nothing below."""
