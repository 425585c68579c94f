"""A folder as an S3 bucket on loopback, with a delay before every answer: `slow_s3.py FOLDER DELAY_MS`. Prints its address.

It has what a run needs that writes no large file. Files are sent by the kernel, so that it takes little from the cores
that it shares with the run.
"""

import asyncio
import contextlib
import os
import socket
import sys
import time
from email.utils import formatdate
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape


def tag(stat: os.stat_result) -> str:
    return f'"{stat.st_mtime_ns}-{stat.st_size}"'


def listing(root: Path, query: dict[str, str]) -> str:
    prefix, after = query.get("prefix", ""), query.get("start-after", "")
    keys = (str(path.relative_to(root)) for path in (root / prefix.rpartition("/")[0]).rglob("*") if path.is_file())

    files, folders = [], {}
    for key in sorted(key for key in keys if key.startswith(prefix) and key > after):
        folder, slash, _ = key.removeprefix(prefix).partition("/")
        if slash and "delimiter" in query:
            folders[folder] = f"<CommonPrefixes><Prefix>{escape(prefix + folder)}/</Prefix></CommonPrefixes>"
            continue
        stat = (root / key).stat()
        written = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(stat.st_mtime))
        facts = f"<Size>{stat.st_size}</Size><ETag>{tag(stat)}</ETag><LastModified>{written}</LastModified>"
        files.append(f"<Contents><Key>{escape(key)}</Key>{facts}</Contents>")
    return f"<ListBucketResult>{''.join([*files, *folders.values()])}</ListBucketResult>"


class Connection:
    def __init__(self, root: Path, client: socket.socket) -> None:
        self.root, self.client, self.loop = root, client, asyncio.get_running_loop()
        self.received = bytearray()

    async def receive(self) -> None:
        if not (more := await self.loop.sock_recv(self.client, 1 << 20)):
            raise ConnectionResetError
        self.received += more

    async def take(self, count: int) -> bytes:
        while len(self.received) < count:
            await self.receive()
        taken = bytes(self.received[:count])
        del self.received[:count]
        return taken

    async def send(self, status: int, content: str = "", headers: dict[str, object] | None = None) -> None:
        fields = {"Content-Length": len(content.encode())} | (headers or {})
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        await self.loop.sock_sendall(self.client, f"HTTP/1.1 {status} -\r\n{head}\r\n{content}".encode())

    async def send_file(self, path: Path, method: str, wanted: str | None) -> None:
        stat = path.stat()
        start, end = 0, stat.st_size
        headers: dict[str, object] = {"ETag": tag(stat), "Last-Modified": formatdate(stat.st_mtime, usegmt=True)}
        if wanted:
            first, last = wanted.removeprefix("bytes=").split("-")
            start = int(first) if first else max(end - int(last), 0)
            end = min(int(last) + 1, end) if first and last else end
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{stat.st_size}"

        await self.send(206 if wanted else 200, "", headers | {"Content-Length": end - start})
        if method == "GET" and end > start:
            with path.open("rb") as file:
                await self.loop.sock_sendfile(self.client, file, start, end - start)

    async def answer(self, method: str, target: str, headers: dict[str, str], body: bytes) -> None:
        address = urlsplit(target)
        query = dict(parse_qsl(address.query, keep_blank_values=True))
        key = unquote(address.path).lstrip("/").partition("/")[2]
        path = self.root / key

        if ".." in f"{key}/{query.get('prefix', '')}".split("/") or key.startswith("/") or "uploads" in query:
            await self.send(400)
        elif method == "POST":
            keys = [element.text or "" for element in ElementTree.fromstring(body).iterfind(".//{*}Key")]
            for deleted in (self.root / key for key in keys):
                if deleted.resolve().is_relative_to(self.root):
                    deleted.unlink(missing_ok=True)
            done = "".join(f"<Deleted><Key>{escape(key)}</Key></Deleted>" for key in keys)
            await self.send(200, f"<DeleteResult>{done}</DeleteResult>")
        elif method == "PUT" and headers.get("if-none-match") == "*" and path.exists():
            await self.send(412)
        elif method == "PUT":
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(body)
            await self.send(200, "", {"ETag": tag(path.stat())})
        elif not key:
            await self.send(200, listing(self.root, query))
        elif path.is_file():
            await self.send_file(path, method, headers.get("range"))
        else:
            await self.send(404)

    async def serve(self, delay_s: float) -> None:
        with self.client, contextlib.suppress(ConnectionError):
            while True:
                while (end := self.received.find(b"\r\n\r\n")) < 0:
                    await self.receive()
                request, *lines = (await self.take(end + 4)).decode().strip().split("\r\n")
                headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
                body = await self.take(int(headers.get("content-length", 0)))

                await asyncio.sleep(delay_s)
                method, target, _ = request.split()
                await self.answer(method, target, headers, body)


async def main(root: Path, delay_s: float) -> None:
    listener = socket.create_server(("127.0.0.1", 0), backlog=256)
    listener.setblocking(False)
    print(f"http://127.0.0.1:{listener.getsockname()[1]}", file=sys.stderr, flush=True)

    async with asyncio.TaskGroup() as connections:
        while True:
            client, _ = await asyncio.get_running_loop().sock_accept(listener)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connections.create_task(Connection(root, client).serve(delay_s))


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]).resolve(), float(sys.argv[2]) / 1000))
