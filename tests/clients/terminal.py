"""Types into trawl's shell on a terminal. The arguments are the binary and the folder of a peer that shares sales(amount)."""

import os
import pty
import select
import sys
import time

TIMEOUT = 60
ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n;"


class Shell:
    def __init__(self):
        self.pid, self.terminal = pty.fork()
        if self.pid == 0:
            os.execve(sys.argv[1], ["trawl", "query", "--dir", sys.argv[2], "--timeout", "5min"], {"TERM": "xterm"})
        self.seen = b""
        self.type("", "trawl> ")

    def type(self, keys, *expected, again=False):
        """With `again`, the keys are pressed until the first of the expected texts shows."""
        os.write(self.terminal, keys.encode())
        deadline = time.monotonic() + TIMEOUT
        for text in expected:
            while text.encode() not in self.seen:
                assert time.monotonic() < deadline, f"after {keys!r}, no {text!r} in {self.seen!r}"
                if select.select([self.terminal], [], [], 1)[0]:
                    self.seen += os.read(self.terminal, 65536)
                elif again:
                    os.write(self.terminal, keys.encode())
            self.seen, again = self.seen.split(text.encode(), 1)[1], False

    def enter(self, line, *expected):
        self.type(line + "\r", "\n", *expected, "trawl> ")

    def leave(self):
        self.type("\x04")
        assert os.waitpid(self.pid, 0)[1] == 0


shell = Shell()
shell.enter(".tables", "sales (on 1 owner)")
shell.enter(".sch\t sal\t", "amount  INTEGER")
shell.enter(".mode csv")
shell.enter(".timer on")
shell.type("SELECT sum(amo\t) AS all_of_it\r", "...> ")
shell.enter("FROM sal\t;", "all_of_it\r\n42", "time: ")
shell.enter("SELECT amuont FROM sales;", "did you mean amount?", "  SELECT amuont FROM sales\r\n         ^")
shell.type(ENDLESS + "\r", "FROM n;", "\n")
time.sleep(0.5)
shell.type("\x03", "cancelled", "trawl> ", again=True)
shell.enter("SELECT 6 * 9;", "54")
shell.leave()

shell = Shell()
shell.enter("\x1b[A", "54")
shell.leave()
