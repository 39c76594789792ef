// For the peers that a test drives step by step: one JSON command a line in, and one JSON answer a line out.
import { createInterface } from "node:readline";
import { describeError } from "./report.mjs";

/** Answers `[NAME, ...ARGUMENTS]` with the result of that function of `commands`, until standard input closes. */
export async function obey(commands) {
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, ...values] = JSON.parse(line);
    const answer = await commands[name](...values).catch(describeError);
    console.log(JSON.stringify(answer ?? {}));
  }
}
