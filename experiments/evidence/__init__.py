"""Out-of-sample studies, through the public API alone. docs/evidence.md gives their results."""
