"""A namespace for each node, and a hub that holds their bridge, this process and the clients.

A cut is a rule in the receiver's namespace that names the sender, so clients are never cut off.
"""

import ctypes
import json
import os
import secrets
import subprocess
from collections.abc import Iterable
from contextlib import ExitStack

from .layout import HUB, PEER_PORT, Failure, address

CLONE_NEWNET = 0x40000000
RULES = """
table ip faults {
    counter dropped {}
    chain input { type filter hook input priority 0; }
}
"""


def execute(*command: str, script: str = "") -> str:
    # In a session of its own, so that Ctrl-C cannot stop a clean-up halfway.
    done = subprocess.run(
        command,
        input=script,
        capture_output=True,
        text=True,
        start_new_session=True,
        check=False,
    )
    if done.returncode:
        raise Failure(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
    return done.stdout


class Network:
    def __init__(self, cleanup: ExitStack) -> None:
        """Moves this process into the hub for good. Call it before any thread is started."""
        self.cleanup = cleanup
        self.prefix = f"lowwater-{os.getpid()}-{secrets.token_hex(3)}"
        self.deafened: set[int] = set()
        # Packets, by all cuts that have been healed.
        self.dropped = 0
        self._make_namespace(HUB)
        self._ip(
            HUB,
            "link add hub type bridge",
            f"address add {address(HUB)}/24 dev hub",
            "link set hub up",
        )
        with open(f"/run/netns/{self._name(HUB)}") as hub:
            if ctypes.CDLL(None, use_errno=True).setns(hub.fileno(), CLONE_NEWNET):
                reason = os.strerror(ctypes.get_errno())
                raise Failure(f"cannot enter {hub.name}: {reason}")

    def add(self, node: int) -> None:
        self._make_namespace(node)
        self._ip(
            HUB,
            f"link add node{node} type veth peer name eth0 netns {self._name(node)}",
            f"link set node{node} master hub up",
        )
        self._ip(node, f"address add {address(node)}/24 dev eth0", "link set eth0 up")
        self._nft(node, RULES)

    def inside(self, node: int) -> list[str]:
        """Goes before a command, which keeps the process id."""
        return ["ip", "netns", "exec", self._name(node)]

    def drop(self, links: Iterable[tuple[int, int]], only_calls: bool = False) -> None:
        """Drops what each link's first node sends to its second.

        That soon stalls TCP both ways. With `only_calls`, the connections that the second
        node made still work.
        """
        port = f"tcp dport {PEER_PORT}" if only_calls else ""
        for sender, receiver in links:
            match = f"ip saddr {address(sender)} {port}"
            self._nft(
                receiver, f"add rule ip faults input {match} counter name dropped drop"
            )
            self.deafened.add(receiver)

    def heal(self) -> None:
        while self.deafened:
            node = self.deafened.pop()
            self._nft(node, "flush chain ip faults input")
            reset = ["nft", "--json", "reset counter ip faults dropped"]
            for entry in json.loads(execute(*self.inside(node), *reset))["nftables"]:
                self.dropped += entry.get("counter", {}).get("packets", 0)

    def _name(self, host: int) -> str:
        return f"{self.prefix}-{'hub' if host == HUB else host}"

    def _make_namespace(self, host: int) -> None:
        execute("ip", "netns", "add", self._name(host))
        self.cleanup.callback(execute, "ip", "netns", "delete", self._name(host))
        self._ip(host, "link set lo up")

    def _ip(self, host: int, *commands: str) -> None:
        script = "".join(f"{command}\n" for command in commands)
        execute("ip", "-netns", self._name(host), "-batch", "-", script=script)

    def _nft(self, node: int, script: str) -> None:
        execute(*self.inside(node), "nft", "--file", "-", script=f"{script}\n")
