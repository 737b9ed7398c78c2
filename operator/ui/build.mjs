// Builds dist/. Each file's name holds its digest, so a browser can keep it for ever.
import { rm, writeFile } from "node:fs/promises";
import { basename } from "node:path";
import { build } from "esbuild";

await rm("dist", { recursive: true, force: true });
const { metafile } = await build({
  entryPoints: ["src/main.tsx", "src/styles/index.css"],
  outdir: "dist",
  entryNames: "[name]-[hash]",
  publicPath: "/assets",
  loader: { ".svg": "file", ".woff2": "file" },
  format: "esm",
  target: ["chrome123", "firefox120", "safari17.5"],
  bundle: true,
  splitting: true,
  minify: true,
  metafile: true,
});

const built = (name) => {
  const path = Object.keys(metafile.outputs).find((each) => basename(each).startsWith(`${name}-`));
  return `/assets/${basename(path)}`;
};
await writeFile(
  "dist/index.html",
  `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>kubedag</title>
<link rel="icon" href="${built("logo")}">
<link rel="stylesheet" href="${built("index")}">
<script type="module" src="${built("main")}"></script>
<div id="app"><noscript>kubedag's web UI needs JavaScript.</noscript></div>
</html>
`,
);
