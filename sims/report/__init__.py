"""report.html: one simulation as a page that works offline."""
