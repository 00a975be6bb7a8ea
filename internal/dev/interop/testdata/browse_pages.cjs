// Walks a channel's pages in headless Chromium, as a person would, and prints the line for tufshard.
// Arguments: the browser, the channel's URL, and the markup that app's record holds.
const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const [executablePath, url, markup] = process.argv.slice(2);

async function walk(browser) {
  const page = await browser.newPage({ viewport: { width: 360, height: 740 }, colorScheme: "dark" });
  page.setDefaultTimeout(60_000);
  const complaints = [];
  page.on("console", (message) => complaints.push(message.text()));
  page.on("dialog", (dialog) => dialog.dismiss(complaints.push("a script ran")));
  page.on("request", (request) => request.url().startsWith(url) || complaints.push(request.url()));
  const arriveAt = async (heading) => {
    await page.getByRole("heading", { level: 1, name: heading }).waitFor();
    const seen = await page.evaluate(() => ({
      background: getComputedStyle(document.body).backgroundColor,
      fits: document.documentElement.scrollWidth <= innerWidth,
      injected: document.querySelectorAll("script, img").length,
    }));
    assert.deepEqual(seen, { background: "rgb(17, 20, 25)", fits: true, injected: 0 });
  };
  const search = async (text) => {
    await page.getByRole("searchbox").fill(text);
    await page.keyboard.press("Enter");
  };

  await page.goto(url);
  await arriveAt("main");
  const line = await page.locator("#tufshard pre code").first().innerText();
  await search(markup);
  await arriveAt(`No packages for “${markup}”`);
  await search("AP");
  await arriveAt("1 package");
  await page.getByRole("link", { name: "app" }).click();
  await arriveAt("app 1");
  await page.locator("summary").click();
  await page.getByText(markup, { exact: true }).waitFor();
  await arriveAt("app 1");
  const archive = await page.getByRole("link", { name: "Download" }).evaluate((link) => link.href);
  assert.equal((await page.request.get(archive)).status(), 200);
  await page.getByRole("link", { name: "lib >=2" }).click();
  await arriveAt("lib 2");
  await page.getByRole("link", { name: "main" }).click();
  await arriveAt("main");
  await page.goto(`${url}/index.html`);
  await arriveAt("main");
  assert.deepEqual(complaints, []);
  console.log(line);
}

// Playwright turns off Chromium's background networking itself.
chromium
  .launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] })
  .then((browser) => walk(browser).finally(() => browser.close()));
