"""The search for γ: what it minimises, where it starts, how it descends, and what it avoids."""
