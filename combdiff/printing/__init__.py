"""Terms as text in the language, and as LaTeX."""
