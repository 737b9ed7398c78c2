# The control plane's image. Build it from the root of the repository.
ARG BASE_IMAGE=python:3.13-slim

# Node.js comes from a wheel, so that one base image serves both stages.
FROM ${BASE_IMAGE} AS ui
COPY locks/node.txt /requirements.txt
RUN python3 -m venv /node && /node/bin/pip install --no-cache-dir --require-hashes -r /requirements.txt
ENV PATH=/node/bin:$PATH
WORKDIR /ui
COPY operator/ui/package.json operator/ui/package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts && npm cache clean --force
COPY operator/ui ./
RUN node build.mjs

FROM ${BASE_IMAGE}

# With libnss-extrausers, a process under another user ID can give itself a passwd entry.
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates git libnss-extrausers openssh-client tini \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 65532 --user-group --no-log-init kubedag \
 && sed -i '/^passwd:/s/$/ extrausers/' /etc/nsswitch.conf \
 && mkdir -p /var/lib/extrausers && ln -sf /tmp/passwd /var/lib/extrausers/passwd

# The root file system is read-only in the pod, so all bytecode is compiled here.
COPY locks/server.txt /src/requirements.txt
RUN python3 -m venv /opt/kubedag \
 && /opt/kubedag/bin/pip install --no-cache-dir --require-hashes -r /src/requirements.txt \
 && python3 -c "import compileall, sysconfig; compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2)"

COPY pyproject.toml README.md /src/
COPY operator/kubedag /src/operator/kubedag
COPY runner-image/kubedag_runner /src/runner-image/kubedag_runner
RUN /opt/kubedag/bin/pip install --no-cache-dir --no-deps /src && rm -rf /src
COPY --from=ui /ui/dist /opt/kubedag/ui

USER 65532:65532
ENTRYPOINT ["tini", "--", "/opt/kubedag/bin/python", "-m"]
CMD ["kubedag.controllers.main"]
