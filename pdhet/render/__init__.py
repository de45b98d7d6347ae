"""Tables as text, LaTeX, HTML, Markdown and CSV, and axes to draw on. Knows nothing of tests."""
