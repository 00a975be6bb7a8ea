// @ts-check
// Walks from root.json to a shard with unmodified tuf-js, and prints the shard's path.
//
//   walk_tuf_js.cjs URL ROOT CACHE NAME SUBDIR
const fs = require("node:fs");
const path = require("node:path");
const { Updater } = require("tuf-js");

/**
 * @param {string} root
 * @param {string} cache
 * @param {string} metadataBaseUrl
 * @param {string} targetBaseUrl
 * @param {string} target
 * @returns {Promise<string>}
 */
async function download(root, cache, metadataBaseUrl, targetBaseUrl, target) {
  fs.mkdirSync(cache);
  fs.copyFileSync(root, path.join(cache, "root.json"));
  const updater = new Updater({ metadataDir: cache, targetDir: cache, metadataBaseUrl, targetBaseUrl });
  await updater.refresh();
  const info = await updater.getTargetInfo(target);
  if (!info) throw new Error(`no target ${target}`);
  return updater.downloadTarget(info);
}

/** @param {string[]} args */
async function main([url, root, cache, name, subdir]) {
  const anchor = await download(root, path.join(cache, "top"), `${url}/tuf/top`, `${url}/tuf`, `packages/${name}/root.json`);
  const target = `${subdir}/shards/msgpack.zst`;
  console.log(await download(anchor, path.join(cache, "package"), `${url}/tuf/packages/${name}`, url, target));
}

main(process.argv.slice(2));
