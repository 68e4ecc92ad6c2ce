"""Strong forms, manufactured solutions and their reports."""
