"""Chooses a step, a budget and a rule from an operator's own flows and path."""

from .choice import Plan, plan

__all__ = ["Plan", "plan"]
