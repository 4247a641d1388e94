"""From program text, or a traced Python function, to definitions."""
