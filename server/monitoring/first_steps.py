"""The commands that start a worker and a job on this very server. None holds a secret."""

from __future__ import annotations

import ipaddress
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

from ps.cluster.wire.certificates import certificates_in
from ps.cluster.wire.channels import is_loopback, parse_address
from ps.cluster.wire.credentials import TOKEN_VARIABLE

from ..access import Access, Right
from ..jobs.queue import JobQueue
from ..workers.membership import Membership

_MAX_LINES = 4


def is_wildcard(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]")).is_unspecified
    return False


class FirstSteps:
    def __init__(self, queue: JobQueue, membership: Membership, access: Access, at: str) -> None:
        """`at` is where gRPC listens."""
        self._queue, self._membership, self._access = queue, membership, access
        self._host, self._port = parse_address(at)
        chain = certificates_in(access.identity.chain) if access.identity else []
        self._certified = [host.lower() for host in chain[0].hosts] if chain else []

    def view(self, reached_as: str) -> dict[str, Any]:
        """`reached_as` is the name under which the reader has found this machine."""
        host = reached_as if is_wildcard(self._host) else self._host
        steps = [*self._for_workers(host), *self._for_a_job(host)]
        notes = self._notes(host) if steps else []
        return {"address": f"{host}:{self._port}", "steps": steps, "notes": " ".join(notes)}

    def _for_workers(self, host: str) -> list[dict[str, str]]:
        membership, size = self._membership, self._membership.size
        is_at_work = any(job.has_begun and not job.has_ended for job in self._queue.jobs)
        if membership.is_pool:
            ranks = [*range((1 if is_at_work else size) - len(membership.members))]
            flags, about = "--data-root .", "in your data's folder, all of which jobs may read"
        else:
            # Only its own command brings back a shard that a job has begun on.
            ranks = [] if is_at_work else membership.missing
            flags, about = "--rank $n --data part-$n.svm", "with your shards in place of these"
            are_split = all(member.is_split for member in membership.members.values())
            if are_split and membership.ranks == set(range(size)):
                flags = f"--rank $n --split {size} --data train.svm"
                about = "with your data in place of train.svm"
        start = self._command("cocoa-worker", host, Right.WORK)
        lines = [f"{start} {flags.replace('$n', str(rank))} &" for rank in ranks[:_MAX_LINES]]
        if len(ranks) > _MAX_LINES:
            is_run = ranks[-1] - ranks[0] + 1 == len(ranks)
            each = f"$(seq {ranks[0]} {ranks[-1]})" if is_run else " ".join(map(str, ranks))
            lines = [f"for n in {each}; do", f"  {start} {flags} &", "done"]
        title = "Start a worker" if len(ranks) == 1 else f"Start {len(ranks):,} workers"
        return [{"title": title, "about": about, "command": "\n".join(lines)}] if ranks else []

    def _for_a_job(self, host: str) -> list[dict[str, str]]:
        if self._queue.jobs:
            return []
        data, about = "", "on the workers' shards"
        if self._membership.is_pool:
            data, about = " train.svm", "with one of your files in place of train.svm"
        command = f"{self._command('cocoa submit', host, Right.SUBMIT)}{data} -o model"
        return [{"title": "Submit a job", "about": about, "command": command}]

    def _command(self, name: str, host: str, right: Right) -> str:
        access, flags, prefix = self._access, ["--server", f"{host}:{self._port}"], ""
        if access.cert_file:
            flags += ["--tls-ca", str(access.cert_file)]
            if self._certified and host.strip("[]").lower() not in self._certified:
                flags += ["--tls-server-name", self._certified[0].replace("*", "any")]
        # The last has the fewest rights.
        for source in [source for source in access.token_sources if right in source.rights][-1:]:
            if source.file:
                flags += ["--token-file", str(Path(source.file).absolute())]
            elif source.variable != TOKEN_VARIABLE:
                prefix = f'{TOKEN_VARIABLE}="${source.variable}" '
            flags += ["--insecure"] * (not (access.identity or is_loopback(host)))
        # Not in the present folder, where a pool's jobs could read the key.
        own = " --tls-cert ~/client.crt --tls-key ~/client.key" if access.client_ca else ""
        return f"{prefix}{name} {shlex.join(flags)}{own}"

    def _notes(self, host: str) -> list[str]:
        access, notes = self._access, []
        if access.user_token_file:
            notes.append("Run these on the server's machine, as the user who started it.")
        elif is_loopback(self._host):
            notes.append("Run these on the server's machine, since it listens only there.")
        elif is_loopback(host):
            notes.append(f"From another machine, put the server's name in place of {host}.")
        if access.cert_file:
            notes.append("Elsewhere, give --tls-ca a copy of the authority's certificate.")
        if access.client_ca:
            notes.append("~/client.crt and ~/client.key stand for your own certificate and key.")
        used = [source for source in access.token_sources if source.rights != Right.READ]
        if any(source.file for source in used):
            notes.append("A token's path is that on the server's machine.")
        if variables := [source.variable for source in used if not source.file]:
            notes.append(f"First set {' and '.join(variables)} as for the server.")
        for right in (Right.WORK, Right.SUBMIT) if access.token_sources else ():
            if not any(right in source.rights for source in used):
                notes.append(f"The server has no token that may {str(right.name).lower()}.")
        return notes
