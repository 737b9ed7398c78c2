apiVersion: kubedag.dev/v1alpha1
kind: DAG
metadata:
  name: sales-report
  namespace: team-alpha
spec:
  description: Sums a day's orders, and has a sub-DAG write the report
  params:
    - name: DAY
      default: "2026-03-02"
      pattern: ^\d{4}-\d{2}-\d{2}$
  env:
    - ORDERS: orders-${params.DAY}.csv
  steps:
    - id: extract
      run: ./scripts/export.sh "$DAY" > "$ORDERS"

    # These two run side by side.
    - id: count
      depends: extract
      run: grep -c . "$ORDERS"
      output: ORDER_COUNT
    - id: revenue
      depends: extract
      run: awk -F, '{ sum += $3 } END { print sum }' "$ORDERS"
      output: REVENUE

    - id: report
      depends: [count, revenue]
      action: dag.run
      with:
        dag: render
        params: {day: "${params.DAY}", orders: "${ORDER_COUNT}", revenue: "${REVENUE}"}
      working_dir: reports

    - id: publish
      depends: report
      run: cat "reports/$DAY.txt"
      output: SUMMARY

  # The sub-DAG has no working_dir, so it runs in that of the step that calls it.
  dags:
    - name: render
      params: [{day: ""}, {orders: 0}, {revenue: 0}]
      steps:
        - id: write
          run: |
            echo "$day: $orders orders, $revenue EUR" > "$day.txt"
            echo "wrote $day.txt for $DAG_NAMESPACE"

  files:
    scripts/export.sh: |
      #!/bin/sh
      echo "exporting the orders of $1" >&2
      printf '%s\n' "$1,north,1200" "$1,south,830" "$1,north,455" "$1,west,2015"
