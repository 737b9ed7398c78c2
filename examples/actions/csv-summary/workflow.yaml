description: Checks that a CSV file has enough rows, and sums up one of its columns
params:
  - {name: file, required: true}
  - {name: column, required: true}
  - {name: min_rows, default: 1}
steps:
  - id: summarize
    run: ./summarize.py "$file" "$column" "$min_rows"
    stdout:
      outputs: {decode: json}
