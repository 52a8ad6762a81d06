"""Feedback gains of linear-quadratic regulators."""

from romocp.feedback.result import Feedback, lqr

__all__ = ["Feedback", "lqr"]
