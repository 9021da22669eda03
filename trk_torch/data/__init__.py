"""Users' data: checks, repeated rows, and messages that point to rows and columns."""
