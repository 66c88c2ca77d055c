"""The report on one or more results: an HTML page and its figures."""
