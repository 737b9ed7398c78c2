# The image that runs steps. Build it from the root of the repository.
ARG BASE_IMAGE=python:3.13-slim
FROM ${BASE_IMAGE}

# The static BusyBox is only unpacked. The runner brings it into the containers of steps.
# With libnss-extrausers, a process under another user ID can give itself a passwd entry.
RUN apt-get update \
 && apt-get install -y --no-install-recommends bash ca-certificates curl git jq libnss-extrausers \
    openssh-client tini \
 && cd /tmp && apt-get download busybox-static && dpkg -x busybox-static*.deb busybox \
 && install -D "$(find busybox -type f -name busybox -size +100k)" /opt/kubedag/busybox \
 && install -D busybox/usr/share/doc/busybox-static/copyright /opt/kubedag/busybox.copyright \
 && rm -rf busybox* /var/lib/apt/lists/* \
 && useradd --uid 65532 --user-group --no-log-init --create-home --shell /bin/bash runner \
 && sed -i '/^passwd:/s/$/ extrausers/' /etc/nsswitch.conf \
 && mkdir -p /var/lib/extrausers && ln -sf /var/lib/kubedag/passwd /var/lib/extrausers/passwd

# The root file system is read-only in the pod, and every run pays for start-up, so all bytecode is
# compiled here.
COPY locks/runner.txt /src/requirements.txt
RUN python3 -m venv /opt/kubedag \
 && /opt/kubedag/bin/pip install --no-cache-dir --require-hashes -r /src/requirements.txt \
 && python3 -c "import compileall, sysconfig; compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2)"

COPY pyproject.toml README.md /src/
COPY operator/kubedag /src/operator/kubedag
COPY runner-image/kubedag_runner /src/runner-image/kubedag_runner
RUN /opt/kubedag/bin/pip install --no-cache-dir --no-deps /src && rm -rf /src \
 && ln -s /opt/kubedag/bin/kubedag /usr/local/bin/kubedag

ENV LANG=C.UTF-8 SHELL=/bin/bash
USER 65532:65532
# tini reaps the processes that steps leave behind.
ENTRYPOINT ["tini", "--", "/opt/kubedag/bin/kubedag-runner"]
