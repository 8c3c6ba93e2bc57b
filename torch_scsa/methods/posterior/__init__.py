"""The schedules of `posterior`."""
