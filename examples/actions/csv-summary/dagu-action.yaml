apiVersion: v1alpha1
name: csv-summary
dag: workflow.yaml
inputs:
  type: object
  additionalProperties: false
  required: [file, column]
  properties:
    file: {type: string, description: The absolute path of a CSV file with a header line.}
    column: {type: string, description: A column of numbers.}
    min_rows: {type: integer, minimum: 0, description: Fails if the file has fewer rows.}
outputs:
  type: object
  additionalProperties: false
  required: [rows, sum]
  properties:
    rows: {type: integer}
    sum: {type: number}
    min: {type: number}
    max: {type: number}
