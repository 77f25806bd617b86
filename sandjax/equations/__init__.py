"""The GLM's equation, and those that wrap an equation as another."""

from .glm import GLM

__all__ = ["GLM"]
