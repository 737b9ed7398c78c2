# A team's own image, as docs/dag.md describes one: the runner's, with a directory added.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}
USER root
RUN mkdir -p /app/config && echo "from the image" > /app/config/greeting.txt
USER 65532:65532
