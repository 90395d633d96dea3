"""The hook and its views, with which our products and users' own are written."""

from nbody.hooks import Drift, Hook, State

__all__ = ["Drift", "Hook", "State"]
