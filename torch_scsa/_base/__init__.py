"""What every other folder uses: row arithmetic, dtypes, input checks and torch's private API."""
