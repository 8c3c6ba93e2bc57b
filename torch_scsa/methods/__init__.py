"""Schedules over the steps. A method maps a `Problem` to an `Outcome`. Private."""
