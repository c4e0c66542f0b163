// Compiles every WGSL file of a folder with Dawn, whose front end is Tint, and prints the errors.
// Usage: node tint.mjs FOLDER_WITH_NODE_MODULES FOLDER_WITH_WGSL
import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

const [home, folder] = process.argv.slice(2);
const { create } = await import(pathToFileURL(join(home, "node_modules/webgpu/index.js")));
// The null backend validates and runs nothing. Some of the features that the kernels use are still called unsafe.
const gpu = create(["backend=null", "enable-dawn-features=allow_unsafe_apis"]);
const adapter = await gpu.requestAdapter();
const device = await adapter.requestDevice({ requiredFeatures: ["shader-f16", "subgroups"] });

const names = readdirSync(folder).sort();
let failures = 0;
for (const name of names) {
  const text = readFileSync(join(folder, name), "utf8");
  // The standard asks for this directive, which wgpu's front end does not yet read.
  const code = text.includes("subgroup_id") ? `enable subgroups;\n${text}` : text;
  device.pushErrorScope("validation");
  device.createShaderModule({ code });
  const error = await device.popErrorScope();
  if (error) {
    failures++;
    console.log(`${name}: ${error.message}`);
  }
}
console.log(`${names.length - failures} modules passed, ${failures} failed`);
process.exit(failures > 0 || names.length === 0 ? 1 : 0);
