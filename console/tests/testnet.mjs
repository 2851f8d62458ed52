// Real peers on loopback, in a folder that is deleted with them.

import { execFile, execFileSync } from "node:child_process";
import { rmSync } from "node:fs";
import { mkdtemp, readFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

export const PATIENCE_MS = 60_000;

// Peers outlive whoever starts them, so an interrupted run must still get to stop them.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** Five peers with 15,000 orders. Every request goes to p0. */
export class Testnet {
  async up(overlay) {
    this.folder = await mkdtemp(join(tmpdir(), "trawl-console-"));
    process.on("exit", this.down);
    await this.testnet("up", "--peers", "5", "--scale", "0.01", "--overlay", overlay);
    this.peer = join(this.folder, "testnet", "p0");
    const { http, token, pid } = JSON.parse(await readFile(join(this.peer, "endpoint.json"), "utf8"));
    Object.assign(this, { origin: `http://${http}`, token, pid });
  }

  /** It is synchronous so that it can run on exit too. */
  down = () => {
    process.off("exit", this.down);
    try {
      execFileSync(process.env.TRAWL, ["--dir", this.folder, "testnet", "down"], { stdio: "pipe" });
    } finally {
      rmSync(this.folder, { recursive: true, force: true });
    }
  };

  testnet(...args) {
    return trawl(this.folder, "testnet", ...args);
  }

  run(...args) {
    return trawl(this.peer, ...args);
  }

  /** Suspends p0 for the length of an action. */
  async whileFrozen(action) {
    process.kill(this.pid, "SIGSTOP");
    try {
      await action();
    } finally {
      process.kill(this.pid, "SIGCONT");
    }
  }

  async accepts(token) {
    return (await fetch(`${this.origin}/v1/schema`, { headers: { Authorization: `Bearer ${token}` } })).ok;
  }

  /** An address that signs in once. */
  async link() {
    return (await this.run("console", "--no-open")).match(/http:\S+/)[0];
  }

  async metric(name) {
    const reply = await fetch(`${this.origin}/metrics`, { headers: { Authorization: `Bearer ${this.token}` } });
    return Number((await reply.text()).match(new RegExp(`^trawl_${name} (.+)$`, "m"))[1]);
  }

  async api(path, body) {
    const headers = { Authorization: `Bearer ${this.token}` };
    const request = { method: body ? "POST" : "GET", headers, body: JSON.stringify(body) };
    return (await fetch(this.origin + path, request)).json();
  }
}

async function trawl(folder, ...args) {
  const { stdout } = await promisify(execFile)(process.env.TRAWL, ["--dir", folder, ...args]);
  return stdout;
}

export async function until(what, holds) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${what}`);
    await sleep(100);
  }
}
