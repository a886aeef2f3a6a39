"""Read case data, arrays and draws as people save them: files, DataFrames and dicts."""
