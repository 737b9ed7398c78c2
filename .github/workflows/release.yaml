# A tag vX.Y.Z builds the wheel, both images and the chart. It must match __version__.
# The repository's variable REGISTRY says where they go, as HOST/OWNER. Its secrets
# REGISTRY_USER and REGISTRY_PASSWORD sign in there.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: write
jobs:
  release:
    runs-on: ubuntu-24.04
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - name: Check the tag, and run the tests that need no cluster
        run: |
          make test-fast
          test "$(.venv/bin/kubedag --version)" = "kubedag ${GITHUB_REF_NAME#v}"
      - name: Build the wheel, and the chart with the images' addresses
        run: |
          sed -i -E "s#repository: (kubedag-(operator|runner))#repository: $REGISTRY/\1#" charts/kubedag/values.yaml
          make dist
      - name: Sign in
        env:
          USERNAME: ${{ secrets.REGISTRY_USER }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: echo "$PASSWORD" | docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin
      - name: Build and push the images
        run: |
          build() { docker buildx build --platform linux/amd64,linux/arm64 --push --file "$2" --tag "$REGISTRY/$1:${GITHUB_REF_NAME#v}" .; }
          build kubedag-operator Dockerfile
          build kubedag-runner runner-image/Dockerfile
      - name: Publish
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          helm push dist/*.tgz "oci://$REGISTRY/charts"
          gh release create "$GITHUB_REF_NAME" dist/* --generate-notes
