"""Read case data as people save it: a CSV file, a DataFrame or a dict."""
