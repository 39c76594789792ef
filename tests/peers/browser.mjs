// Headless Chromium with JavaScript off, doing what a test tells it to. Each person has a profile of their own.
// After each step it describes the page, with what axe finds wrong on it in light and dark, wide and on a phone.
import axe from "axe-core";
import { chromium } from "playwright-core";
import { obey } from "./commands.mjs";

const VIEWS = {
  light: { colorScheme: "light", viewport: { width: 1000, height: 700 } },
  "dark-phone": { colorScheme: "dark", viewport: { width: 360, height: 700 } },
};
const browser = await chromium.launch({
  executablePath: process.env.TOOLGATE_CHROMIUM ?? "/usr/bin/chromium",
  args: ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"],
});
const people = new Map();
const inspectors = {};

async function pageOf(person) {
  if (!people.has(person)) {
    const page = await (await browser.newContext({ javaScriptEnabled: false })).newPage();
    page.setDefaultTimeout(60_000);
    page.on("response", (response) => {
      page.status = response.request().isNavigationRequest() ? response.status() : page.status;
    });
    people.set(person, page);
  }
  return people.get(person);
}

/** axe needs JavaScript, so it looks at a copy of the page. */
async function faultsOf(page) {
  const [body, url, title] = [await page.content(), new URL("/copy", page.url()).href, await page.title()];
  const faults = [];
  for (const [name, view] of Object.entries(VIEWS)) {
    const copy = (inspectors[name] ??= await (await browser.newContext(view)).newPage());
    await copy.route(url, (route) => route.fulfill({ contentType: "text/html; charset=utf-8", body }), { times: 1 });
    await copy.goto(url);
    if (process.env.TOOLGATE_SCREENSHOTS) {
      const file = `${title.split(" · ")[0].replace(/\W+/g, "-").slice(0, 40)}-${name}.png`;
      await copy.screenshot({ path: `${process.env.TOOLGATE_SCREENSHOTS}/${file}`, fullPage: true });
    }
    await copy.evaluate("document.querySelectorAll('details').forEach((one) => (one.open = true))");
    await copy.evaluate(axe.source);
    const { violations } = await copy.evaluate("axe.run()");
    faults.push(...violations.map(({ id, nodes }) => `${name}: ${id}: ${nodes[0].html}`));
    if (await copy.evaluate("document.documentElement.scrollWidth > innerWidth")) {
      faults.push(`${name}: the page is wider than the screen`);
    }
  }
  return faults;
}

/** Makes a command that acts on a person's page, and then describes it. */
const step = (act) => async (person, ...values) => {
  const page = await pageOf(person);
  await act(page, ...values);
  await page.waitForLoadState();
  const isOurs = (await page.title()).endsWith("toolgate");
  return {
    url: page.url(),
    status: page.status,
    text: await page.locator("body").innerText(),
    frames: await Promise.all(page.frames().slice(1).map((frame) => frame.content().catch(() => ""))),
    faults: isOurs ? await faultsOf(page) : [],
  };
};

await obey({
  open: step((page, url) => page.goto(url)),
  // Fills in fields by their labels, and presses a button or follows a link with the keyboard.
  press: step(async (page, name, fields) => {
    for (const [label, value] of Object.entries(fields)) {
      const field = page.getByLabel(label).first();
      const isList = await field.locator("option").count();
      await (isList ? field.selectOption({ label: value }) : field.fill(value));
    }
    const target = page.getByRole("button", { name }).or(page.getByRole("link", { name, exact: true })).first();
    await Promise.all([page.waitForEvent("load"), target.press("Enter")]);
  }),
  unfold: async (person, summary) => (await pageOf(person)).getByText(summary).first().press("Enter"),
});
await browser.close();
