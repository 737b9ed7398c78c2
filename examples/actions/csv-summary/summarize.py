#!/usr/bin/env python3
"""Prints the count, sum, minimum and maximum of one column, as JSON."""

import csv
import json
import sys

path, column, min_rows = sys.argv[1:]
with open(path, newline="", encoding="utf-8-sig") as file:
    reader = csv.DictReader(file)
    if column not in (reader.fieldnames or []):
        sys.exit(f'{path} has no column "{column}".')
    try:
        values = [float(row[column]) for row in reader]
    except (TypeError, ValueError):
        sys.exit(f'{path}:{reader.line_num}: "{column}" is not a number.')
if len(values) < int(min_rows):
    sys.exit(f"{path} has {len(values)} rows, and at least {min_rows} were expected.")
extremes = {"min": min(values), "max": max(values)} if values else {}
print(json.dumps({"rows": len(values), "sum": sum(values)} | extremes))
