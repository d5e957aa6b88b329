"""Concurrent SQLite writers in WAL mode, and a check that no acknowledged commit was lost.

usage: sqlite_writers.py write|verify DATABASE ACKNOWLEDGED

`write` moves money between accounts until the mount dies under it, and notes each committed
transfer in the file ACKNOWLEDGED, which must be on another filesystem.
"""

import multiprocessing
import random
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

WRITERS = 4
ACCOUNTS = 500


def connect(database: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(database, timeout=60, isolation_level=None)
    connection.execute("PRAGMA synchronous = FULL")
    return connection


def transfer_until_killed(database: Path, acknowledged: Path, seed: int) -> None:
    dice = random.Random(seed)
    connection = connect(database)
    with acknowledged.open("a", buffering=1) as log:
        try:
            while True:
                amount = dice.randrange(1000)
                connection.execute("BEGIN IMMEDIATE")
                for change in (amount, -amount):
                    connection.execute(
                        "UPDATE accounts SET balance = balance + ? WHERE id = ?",
                        (change, dice.randrange(ACCOUNTS)),
                    )
                note = dice.randbytes(dice.randrange(9000))
                row = connection.execute("INSERT INTO transfers (note) VALUES (?)", (note,))
                connection.execute("COMMIT")
                log.write(f"{row.lastrowid}\n")
        except sqlite3.OperationalError:
            return


def write(database: Path, acknowledged: Path) -> None:
    with closing(connect(database)) as connection:
        if connection.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
            sys.exit("SQLite refused WAL mode")
        connection.execute("CREATE TABLE IF NOT EXISTS accounts (id INTEGER PRIMARY KEY, balance)")
        connection.execute("CREATE TABLE IF NOT EXISTS transfers (id INTEGER PRIMARY KEY, note)")
        accounts = [(number,) for number in range(ACCOUNTS)]
        connection.executemany("INSERT OR IGNORE INTO accounts VALUES (?, 0)", accounts)
    writers = [
        multiprocessing.Process(target=transfer_until_killed, args=(database, acknowledged, seed))
        for seed in range(WRITERS)
    ]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    # Touching the mapped WAL index of a dead mount raises SIGBUS.
    if any(writer.exitcode not in (0, -signal.SIGBUS) for writer in writers):
        sys.exit("a writer failed")


def verify(database: Path, acknowledged: Path) -> None:
    promised = [int(line) for line in acknowledged.read_text().split()]
    with closing(connect(database)) as connection:
        integrity = connection.execute("PRAGMA integrity_check").fetchall()
        (total,) = connection.execute("SELECT sum(balance) FROM accounts").fetchone()
        stored = {number for (number,) in connection.execute("SELECT id FROM transfers")}
    lost = set(promised) - stored
    if not promised or len(set(promised)) < len(promised) or lost or total or integrity != [("ok",)]:
        sys.exit(f"{len(promised)} acknowledged, {len(lost)} lost, balance {total}, {integrity}")
    print(f"{len(promised)} acknowledged commits by {WRITERS} writers all present and intact")


if __name__ == "__main__":
    {"write": write, "verify": verify}[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
