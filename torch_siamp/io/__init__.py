"""Users' files: captures, activity traces, configs and results."""
